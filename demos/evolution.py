"""A misfitting precipitate moves on a fixed mesh, by its elastic and its interface energy.

Its outline is r(θ) = Σ aₖ cos 4kθ, in a quarter of a free disc. The normal velocity is the mobility
times the driving force, in the weak sense: each mode is a test function.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp
from study import Study

import dolfinx_let as let

study = Study("evolution", __doc__)
ANGLES = (np.arange(90) + 0.5) * np.pi / 180


class Precipitate:
    """The quarter of a disc of radius 1, with n × n cells and a mobility of 1."""

    def __init__(self, n: int, constants: dict[str, float], misfit: float, modes: int) -> None:
        domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
        x = domain.geometry.x[:, :2]
        x *= np.sqrt(1 - x[:, ::-1] ** 2 / 2)
        V, S = (
            fem.functionspace(domain, ("Lagrange", 1, (2,))),
            fem.functionspace(domain, ("Lagrange", 1)),
        )
        u, v, self.phi = fem.Function(V), ufl.TestFunction(V), fem.Function(S)
        x, y, _ = S.tabulate_dof_coordinates().T
        self.orders, self.distance = 4 * np.arange(modes), np.hypot(x, y)
        self.at_nodes = np.cos(np.outer(self.orders, np.arctan2(y, x)))
        self.phi.x.array[:] = self.distance - 0.5

        inside = let.LinearElastic(**constants, eigenstrain={"xx": misfit, "yy": misfit})
        composite = let.Composite(let.LinearElastic(**constants), [(self.phi, inside)])
        self.field = let.MaterialField(
            domain, composite, ufl.grad(u), fractions="exact", integration="reduced"
        )
        mirrors = []
        for axis in (0, 1):
            facets = mesh.locate_entities_boundary(domain, 1, lambda x, k=axis: x[k] < 1e-9)
            mirrors.append(
                fem.dirichletbc(
                    0.0, fem.locate_dofs_topological(V.sub(axis), 1, facets), V.sub(axis)
                )
            )
        self.problem = let.Problem(
            ufl.inner(self.field.stress, ufl.grad(v)) * self.field.dx, u, mirrors
        )

        # A mode that grows lowers the level set, and releases this much elastic energy.
        self.mode = fem.Function(S)
        self.release = fem.form(self.field.energy_derivative(self.phi) * self.mode * ufl.dx)

    def elastic_forces(self, modes: np.ndarray) -> list[float]:
        """Solve for the stress, and return the driving force on each mode."""
        self.phi.x.array[:] = self.distance - modes @ self.at_nodes
        self.field.move()
        self.problem.solve()
        forces = []
        for values in self.at_nodes:
            self.mode.x.array[:] = values
            forces.append(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(self.release)))
        return forces

    def rates(self, _: float, modes: np.ndarray, tension: float, gain: float) -> np.ndarray:
        """Return the modes' rates, for an interface energy and a chemical gain for each volume."""
        phases, step = np.outer(self.orders, ANGLES), np.pi / 180
        shape, slope = np.cos(phases), -self.orders[:, None] * np.sin(phases)
        r, turn = modes @ shape, modes @ slope
        length = np.hypot(r, turn)
        others = gain * shape @ r - tension * (shape @ (r / length) + slope @ (turn / length))
        drag = step * (shape * r**2 / length) @ shape.T
        return np.linalg.solve(drag, self.elastic_forces(modes) + step * others)


def shrinking_disc(n: int) -> dict[str, Any]:
    """Follow a disc in an isotropic matrix while it shrinks, beside the closed form."""
    E, nu, misfit, tension = 1.0, 0.25, 0.1, 1e-3

    def exact(_: float, radius: np.ndarray) -> np.ndarray:
        return -(tension / radius + E * misfit**2 / 2 * (1 - 2 * radius**2) / (1 - nu**2))

    times = np.linspace(0, 36, 13)
    precipitate = Precipitate(n, {"E": E, "nu": nu}, misfit, 1)
    found = solve_ivp(
        precipitate.rates, (0, 36), [0.5], "RK23", times, args=(tension, 0), max_step=1.5, rtol=1e-3
    )
    closed = solve_ivp(exact, (0, 36), [0.5], t_eval=times, rtol=1e-10, atol=1e-12).y[0]
    return {"time": times, "radius": found.y[0], "closed form": closed}


def growing_square(n: int) -> dict[str, Any]:
    """Let a precipitate grow in nickel, whose soft directions are the axes."""
    precipitate = Precipitate(n, {"C11": 2.47, "C12": 1.47, "C44": 1.25}, 0.1, 3)
    times = np.linspace(0, 22, 5)
    found = solve_ivp(
        precipitate.rates,
        times[[0, -1]],
        [0.1, 0, 0],
        "RK23",
        times,
        args=(7e-4, 0.026),
        rtol=study.size(3e-2, 3e-3, 1e-3),
        atol=1e-4,
    )
    return {"time": times, "modes": found.y.T}


disc = study.run("disc", study.size(20, 20, 40), shrinking_disc)
square = study.run("square", study.size(24, 64, 128), growing_square)
if disc and square:
    error = np.abs(np.divide(disc["radius"], disc["closed form"]) - 1).max()
    study.say(f"The disc's radius is within {100 * error:.2f} % of its closed form")
    with study.figure("evolution", 1, 2) as axes:
        axes[0].plot(disc["time"], disc["closed form"], color="black", label="closed form")
        axes[0].plot(disc["time"], disc["radius"], "o", color="tab:red", label="LET")
        axes[0].set(xlabel="time", ylabel="radius", title="A shrinking disc")
        axes[0].legend()
        angle = np.linspace(0, 2 * np.pi, 241)
        for modes in square["modes"]:
            r = np.cos(4 * np.outer(angle, range(len(modes)))) @ modes
            axes[1].plot(r * np.cos(angle), r * np.sin(angle))
        axes[1].set(
            aspect="equal", xlabel="[100]", ylabel="[010]", title="Growth in a cubic matrix"
        )
