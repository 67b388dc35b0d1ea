"""An effective stiffness, and the engineering constants that follow from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_let._arrays import Floats, array, direction, freeze
from dolfinx_let._errors import InputError
from dolfinx_let._materials.tensors import VOIGT, from_voigt, voigt_basis


@dataclass(frozen=True, eq=False)
class Stiffness:
    """A stiffness. In 2D it is that of plane strain, and so are all its constants.

    Attributes:
        voigt: The matrix in the order xx, yy, zz, yz, xz, xy, or xx, yy, xy in 2D, for engineering
            shear strains.
    """

    voigt: Any

    def __post_init__(self) -> None:
        freeze(self, voigt=array("voigt", self.voigt, (3, 3), (6, 6)))

    @property
    def tensor(self) -> Floats:
        """The fourth-order tensor."""
        return from_voigt(self.voigt)

    @property
    def compliance(self) -> Floats:
        """The inverse of ``voigt``."""
        return np.linalg.inv(self.voigt)

    @property
    def bulk_modulus(self) -> float:
        """The pressure over the loss of volume that it causes; in 2D, of area."""
        return 1 / float(np.trace(self._strain(np.eye(self._dim))))

    def young_modulus(self, direction: ArrayLike) -> float:
        """Return Young's modulus for a uniaxial stress along ``direction``."""
        d = self._unit("direction", direction)
        return 1 / float(d @ self._strain(np.outer(d, d)) @ d)

    def shear_modulus(self, direction: ArrayLike, normal: ArrayLike) -> float:
        """Return the shear modulus along ``direction`` in the plane with the given ``normal``."""
        d, n = self._perpendicular(direction, "normal", normal)
        return 1 / float(2 * d @ self._strain(np.outer(d, n) + np.outer(n, d)) @ n)

    def poisson_ratio(self, direction: ArrayLike, transverse: ArrayLike) -> float:
        """Return the contraction along ``transverse`` over the stretch along ``direction``."""
        d, n = self._perpendicular(direction, "transverse", transverse)
        strain = self._strain(np.outer(d, d))
        return -float(n @ strain @ n) / float(d @ strain @ d)

    def __str__(self) -> str:
        names = ["xyz"[i] + "xyz"[j] for i, j in VOIGT[self._dim]]
        return format_matrix(self.voigt, names)

    @property
    def _dim(self) -> int:
        return 3 if len(self.voigt) == 6 else 2

    def _strain(self, stress: Floats) -> Floats:
        basis = voigt_basis(self._dim)
        return np.tensordot(self.compliance @ np.tensordot(basis, stress), basis, 1)

    def _unit(self, name: str, vector: ArrayLike) -> Floats:
        return direction(name, vector, self._dim)

    def _perpendicular(
        self, first: ArrayLike, name: str, second: ArrayLike
    ) -> tuple[Floats, Floats]:
        d, n = self._unit("direction", first), self._unit(name, second)
        if abs(d @ n) > 1e-6:
            raise InputError(f"{name} must be perpendicular to direction")
        return d, n


def format_matrix(matrix: Floats, names: list[str]) -> str:
    """Return a table with the given row and column names, to six digits of the largest entry."""
    exponent = int(np.floor(np.log10(np.abs(matrix).max() or 1)))
    power = 0 if -1 <= exponent <= 5 else 3 * (exponent // 3)
    decimals = max(5 - exponent + power, 0)
    shown = np.round(matrix / 10.0**power, decimals) + 0.0
    lines = ["  " + "".join(f"{name:>11}" for name in names) + (f"   × 1e{power}" if power else "")]
    for name, row in zip(names, shown, strict=True):
        lines.append(f"{name:2}" + "".join(f"{value:11.{decimals}f}" for value in row))
    return "\n".join(lines)
