"""Pores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._errors import InputError
from dolfinx_let._materials.laws.elastic import linear_response
from dolfinx_let._materials.protocol import SMALL_STRAIN, Material, Response, State
from dolfinx_let._materials.virgin import typical_tangent

# A pore's stiffness over that of the softest solid: below the solver's tolerance, so that it
# changes no result, and above round-off, so that a factorisation can place floating islands.
RESIDUAL_STIFFNESS = 1e-10


@dataclass(frozen=True, eq=False)
class Void:
    """Empty space, beside solids of any kind: a pore in mechanics, and an insulator in conduction.

    It is linear and 1e10 times softer than the softest solid that it is used with.
    """

    linear: ClassVar[bool] = True


def _transposed(tangent: Floats) -> Floats:
    return tangent.T if tangent.ndim == 2 else tangent.transpose(2, 3, 0, 1)


@dataclass(frozen=True, eq=False)
class Constant:
    """A constant tangent and eigenstrain, under any kinematics."""

    kinematics: str
    tangent: Floats
    eigenstrain: Floats | float = 0.0

    linear: ClassVar[bool] = True

    @cached_property
    def symmetric(self) -> bool:
        """Whether the tangent has all the symmetries of an elastic one."""
        tangent = self.tangent
        mirrored = [_transposed(tangent)]
        if self.kinematics == SMALL_STRAIN:
            mirrored.append(tangent.swapaxes(0, 1))
        return bool(np.abs(mirrored - tangent).max() <= 1e-10 * np.abs(tangent).max())

    def initial_state(self, n: int) -> State:
        """Return no state."""
        return {}

    def update(self, gradient: Floats, state: State, dt: float) -> Response:
        """Return the linear response."""
        return linear_response(self.tangent, gradient - self.eigenstrain)

    def energy(self, gradient: Floats, state: State) -> Floats:
        """Return half the work of the stress."""
        work = self.update(gradient, state, 0.0).stress * (gradient - self.eigenstrain)
        return work.reshape(len(work), -1).sum(axis=1) / 2


class _Pore(Constant):
    """What stands in for a void."""


def is_pore(material: Material) -> bool:
    """Return whether the material stands in for a void."""
    return isinstance(material, _Pore)


def fill_voids(materials: Sequence[Material | Void]) -> list[Material]:
    """Return the materials with a very soft one in place of each void."""
    solids = [material for material in materials if not isinstance(material, Void)]
    if not solids:
        raise InputError("a void needs a solid material beside it")
    if len(solids) == len(materials):
        return solids
    softest = min(map(typical_tangent, solids), key=lambda tangent: np.abs(tangent).max())
    soft = _Pore(solids[0].kinematics, RESIDUAL_STIFFNESS * (softest + _transposed(softest)) / 2)
    return [soft if isinstance(material, Void) else material for material in materials]
