"""Linear elasticity."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dolfinx_let._arrays import Floats, array, freeze, number, positive
from dolfinx_let._errors import InputError
from dolfinx_let._materials.built_in import Solid
from dolfinx_let._materials.constants import (
    Arguments,
    arrays,
    free_strains,
    rotations,
    scalars,
    varies,
)
from dolfinx_let._materials.law import Constants, Law, Linear
from dolfinx_let._materials.protocol import SMALL_STRAIN
from dolfinx_let._materials.tensors import from_voigt, isotropic_tensor, require_positive_definite


def _poisson_ratio(name: str, value: Any) -> float:
    if not -1 < number(name, value) < 0.5:
        raise InputError(f"{name} must lie strictly between -1 and 0.5, not {value}")
    return float(value)


def bulk_and_shear(given: Arguments) -> tuple[Floats, Floats]:
    """Check Young's modulus and Poisson's ratio, and return K and G."""
    E = scalars(positive, "Young's modulus E", given["E"])
    nu = scalars(_poisson_ratio, "Poisson's ratio nu", given["nu"])
    return E / (3 * (1 - 2 * nu)), E / (2 * (1 + nu))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class LinearElastic(Solid):
    """Hooke's law with an eigenstrain and a thermal strain: σ = C : (ε − ε⁰ − α ΔT).

    Give ``E`` and ``nu``, or ``K`` and ``G``, or ``stiffness``. As in every built-in material, each
    constant may also be a function of ``x``, a DOLFINx Function or a UFL expression.

    Attributes:
        E: Young's modulus.
        nu: Poisson's ratio.
        K: The bulk modulus.
        G: The shear modulus.
        stiffness: A 6×6 matrix in the order xx, yy, zz, yz, xz, xy, for engineering shear strains.
        eigenstrain: The stress-free strain ε⁰: a 3×3 or 2×2 tensor, tensor components by name
            such as ``{"xy": 0.01}``, or one number for the same stretch in all three directions.
        expansion: The thermal expansion coefficient α, in any form that ``eigenstrain`` takes.
        orientation: The axes in which the other tensors are given: a matrix with one axis in each
            row; the first axis alone, as a matrix of one row or as two numbers; Bunge's Euler
            angles; or one angle about z. Angles are in degrees.
    """

    E: Any = None
    nu: Any = None
    K: Any = None
    G: Any = None
    stiffness: Any = None
    orientation: Any = None

    kinematics: ClassVar[str] = SMALL_STRAIN
    linear: ClassVar[bool] = True
    symmetric: ClassVar[bool] = True
    _law: ClassVar[Law] = Linear("LinearElastic", SMALL_STRAIN)

    def __post_init__(self) -> None:
        keys = [key for key in ("E", "nu", "K", "G", "stiffness") if getattr(self, key) is not None]
        if keys not in (["E", "nu"], ["K", "G"], ["stiffness"]):
            raise InputError(
                "a linear elastic material needs E and nu, or K and G, or stiffness, "
                f"but was given {', '.join(keys) or 'none of them'}"
            )
        if self.stiffness is not None and not varies(self.stiffness):
            freeze(self, stiffness=array("stiffness", self.stiffness, (6, 6)))
        super().__post_init__()

    @staticmethod
    def _derive(given: Arguments) -> Constants:
        axes = rotations(given["orientation"])
        if given["stiffness"] is not None:
            matrices = arrays("stiffness", given["stiffness"], (6, 6))
            flat = from_voigt(require_positive_definite("stiffness", matrices)).reshape(-1, 9, 9)
            turn = np.einsum("nai,nbj->nabij", axes, axes).reshape(-1, 9, 9)
            tangent = (turn.swapaxes(1, 2) @ flat @ turn).reshape(-1, 3, 3, 3, 3)
        elif given["E"] is not None:
            tangent = isotropic_tensor(*bulk_and_shear(given))
        else:
            K = scalars(positive, "the bulk modulus K", given["K"])
            tangent = isotropic_tensor(K, scalars(positive, "the shear modulus G", given["G"]))
        return {"tangent": tangent} | free_strains(given, axes)
