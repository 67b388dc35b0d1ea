"""Linear elasticity."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from dolfinx_let._arrays import Floats, array, freeze, number, positive
from dolfinx_let._errors import InputError
from dolfinx_let._materials.protocol import SMALL_STRAIN, Response, State
from dolfinx_let._materials.tensors import (
    from_voigt,
    isotropic_tensor,
    require_positive_definite,
    rotation,
    symmetric_tensor,
)


def bulk_and_shear(E: Any, nu: Any) -> tuple[float, float]:
    """Check Young's modulus and Poisson's ratio, and return K and G."""
    E, nu = positive("Young's modulus E", E), number("Poisson's ratio nu", nu)
    if not -1 < nu < 0.5:
        raise InputError(f"Poisson's ratio nu must lie strictly between -1 and 0.5, not {nu}")
    return E / (3 * (1 - 2 * nu)), E / (2 * (1 + nu))


def linear_response(tangent: Floats, gradient: Floats) -> Response:
    """Return the response of a constant ``tangent``, which is shared by all points, not copied."""
    n = len(gradient)
    stress = np.tensordot(gradient, tangent, (range(1, gradient.ndim), range(1 - gradient.ndim, 0)))
    return Response(stress, np.broadcast_to(tangent, (n, *tangent.shape)), {}, np.ones(n, bool))


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearElastic:
    """Hooke's law with an eigenstrain: σ = C : (ε − ε⁰).

    Give ``E`` and ``nu``, or ``K`` and ``G``, or ``stiffness``.

    Attributes:
        E: Young's modulus.
        nu: Poisson's ratio.
        K: The bulk modulus.
        G: The shear modulus.
        stiffness: A 6×6 matrix in the order xx, yy, zz, yz, xz, xy, for engineering shear strains.
        eigenstrain: The stress-free strain ε⁰: a 3×3 or 2×2 tensor, tensor components by name
            such as ``{"xy": 0.01}``, or one number for the same stretch in all three directions.
        expansion: The thermal expansion coefficient, in any form that ``eigenstrain`` takes.
        orientation: The axes in which the other tensors are given: a matrix with one axis in each
            row, Bunge's Euler angles, or one angle about z. Angles are in degrees.
    """

    E: float | None = None
    nu: float | None = None
    K: float | None = None
    G: float | None = None
    stiffness: Any = None
    eigenstrain: Any = field(default=0.0, repr=False)
    expansion: Any = field(default=0.0, repr=False)
    orientation: Any = field(default=None, repr=False)
    _tensor: Floats = field(init=False, repr=False)
    _eigenstrain: Floats = field(init=False, repr=False)
    _expansion: Floats = field(init=False, repr=False)

    kinematics: ClassVar[str] = SMALL_STRAIN
    linear: ClassVar[bool] = True
    symmetric: ClassVar[bool] = True

    def __post_init__(self) -> None:
        given = [
            key for key in ("E", "nu", "K", "G", "stiffness") if getattr(self, key) is not None
        ]
        if given == ["E", "nu"]:
            tensor = isotropic_tensor(*bulk_and_shear(self.E, self.nu))
        elif given == ["K", "G"]:
            K, G = positive("the bulk modulus K", self.K), positive("the shear modulus G", self.G)
            tensor = isotropic_tensor(K, G)
        elif given == ["stiffness"]:
            freeze(self, stiffness=array("stiffness", self.stiffness, (6, 6)))
            tensor = from_voigt(require_positive_definite("stiffness", self.stiffness))
        else:
            raise InputError(
                "a linear elastic material needs E and nu, or K and G, or stiffness, "
                f"but was given {', '.join(given) or 'none of them'}"
            )
        R = rotation(self.orientation)
        for _ in range(4):
            tensor = np.tensordot(tensor, R, (0, 0))
        freeze(self, _tensor=tensor)
        for name in ("eigenstrain", "expansion"):
            freeze(self, **{f"_{name}": R.T @ symmetric_tensor(name, getattr(self, name)) @ R})

    def initial_state(self, n: int) -> State:
        """Return no state."""
        return {}

    def update(self, gradient: Floats, state: State, dt: float) -> Response:
        """Return the stress and the stiffness."""
        return linear_response(self._tensor, gradient - self._eigenstrain)

    def energy(self, gradient: Floats, state: State) -> Floats:
        """Return W = ½ σ : (ε − ε⁰)."""
        stress = self.update(gradient, state, 0.0).stress
        return np.einsum("nij,nij->n", stress, gradient - self._eigenstrain) / 2
