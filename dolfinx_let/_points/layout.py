"""How tensors are stored at the points of a cell."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._materials.protocol import SHAPES


@dataclass(frozen=True, eq=False)
class Layout:
    """The points in a cell, and the components of the gradient that the problem can vary."""

    kinematics: str
    points: int
    dim: int
    fbar: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a material's gradient."""
        return SHAPES[self.kinematics]

    @cached_property
    def active(self) -> Indices:
        """The flat indices of the components that can vary."""
        indices = np.arange(prod(self.shape)).reshape(self.shape)
        return indices[(slice(self.dim),) * indices.ndim].ravel()

    def expand(self, flat: Floats) -> Floats:
        """Return the tensors ``(n, *shape)`` with the active components ``flat``."""
        if self.dim == 3:
            return flat.reshape(-1, *self.shape)
        full = np.zeros((flat.size // flat.shape[-1], prod(self.shape)))
        full[:, self.active] = flat.reshape(len(full), -1)
        return full.reshape(-1, *self.shape)

    def restrict(self, flat: Floats) -> Floats:
        """Return the active components along the last axis."""
        return flat.take(self.active, -1) if self.dim < 3 else flat
