"""The paper's sphere, D/L = 0.8, as a job that each solver can be given."""

from dataclasses import dataclass

import numpy as np

RTOL = 1e-6
MATRIX, SPHERE = {"E": 1, "nu": 0.2}, {"E": 10, "nu": 0.3}
PLASTIC = {"yield_stress": 0.001, "hardening": 0.1}

# The limit of E₁₀₀, extrapolated from 24³, 48³ and 96³ with a separate implementation.
E100 = 1.6741

# Each law's load: the name of the tensor, the component, its last value, and the steps.
LOADS = {
    "linear-elastic": ("strain", (0, 0), 0.01, 1),
    "neo-hookean": ("F", (0, 1), 0.5, 5),
    "j2": ("strain", (0, 1), 0.005, 10),
}


@dataclass(frozen=True)
class Job:
    """The sphere on n³ cells, in a matrix with the given law. It is elastic in a plastic matrix."""

    n: int
    law: str = "linear-elastic"

    def case(self, backend: str = "auto", **discretization: str) -> str:
        """Return our case file."""
        name, (i, j), value, steps = LOADS[self.law]
        plastic = self.law == "j2"
        matrix = {"model": self.law} | MATRIX | (PLASTIC if plastic else {})
        sphere = {"model": "linear-elastic" if plastic else self.law} | SPHERE
        return f"""
            cell = {{ size = [1, 1, 1], cells = {self.n}, matrix = "matrix" }}
            materials = {{ matrix = {table(matrix)}, sphere = {table(sphere)} }}
            shapes = [{{ type = "sphere", center = [0.5, 0.5, 0.5], radius = 0.4, material = "sphere" }}]
            discretization = {table(discretization)}
            solver = {{ rtol = {RTOL}, backend = "{backend}" }}
            output.checkpoint = false
            load = [{{ {name}.{"xyz"[i]}{"xyz"[j]} = {value}, steps = {steps} }}]
        """  # noqa: E501

    @property
    def materials(self) -> tuple[dict, dict]:
        """The elastic constants of the matrix and of the inclusions."""
        return MATRIX, SPHERE

    def voxels(self) -> np.ndarray:
        """Return 1 for each voxel whose centre is in the sphere, and 0 for the others."""
        x = ((np.arange(self.n) + 0.5) / self.n - 0.5) ** 2
        return (x[:, None, None] + x[:, None] + x < 0.4**2).astype(np.uint16)


def table(values: dict) -> str:
    """Return an inline table of TOML."""
    return "{ " + ", ".join(f"{key} = {value!r}" for key, value in values.items()) + " }"


def young_modulus(stress: np.ndarray) -> float:
    """Return E₁₀₀ of a cubic cell from its stress under the linear load."""
    C11, C12 = np.diag(stress)[:2] / LOADS["linear-elastic"][2]
    return (C11 - C12) * (C11 + 2 * C12) / (C11 + C12)
