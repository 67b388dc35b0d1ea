"""A level set that is given by its values at the nodes of a grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, Indices, array, freeze
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.grid import Grid
from dolfinx_let._geometry.shapes.shape import Shape


@dataclass(frozen=True, eq=False)
class NodalLevelSet(Shape):
    """The region where values at a grid's nodes, interpolated along each axis, are negative.

    A unit cell gives its derivatives by all of the values at once.

    Attributes:
        grid: The grid. It may be coarser than that of the unit cell.
        values: One for each node, indexed by x, y and z. In the shape of the grid's cells, they
            leave out the upper faces, and the level set is periodic.
    """

    grid: Grid
    values: Any

    def __post_init__(self) -> None:
        if not isinstance(self.grid, Grid):
            raise InputError(f"a NodalLevelSet needs a Grid, not a {type(self.grid).__name__}")
        values, cells = array("values", self.values), tuple(self.grid.cells)
        if values.shape not in (cells, nodes := tuple(n + 1 for n in cells)):
            raise InputError(
                f"values must have the shape {nodes}, or {cells} if they are periodic, not "
                f"{values.shape}"
            )
        freeze(self, values=values)

    def _dim(self) -> int:
        return self.values.ndim

    def _is_distance(self) -> bool:
        return False

    def _places(self, x: Floats) -> Floats:
        """Return the coordinates of points ``(3, ...)`` in cells, with the axes last."""
        places = (np.moveaxis(x[: self._dim()], 0, -1) - self.grid.origin) / self.grid.spacing
        nearest = places.round()
        return np.where(np.abs(places - nearest) < 1e-11, nearest, places)

    def _stencil(self, x: Floats, inside: Floats) -> tuple[Indices, Floats]:
        """Return flat nodes, and their weights at the points ``x``, along a new first axis.

        The nodes are those of the cells that the points ``inside`` lie in.
        """
        cells, shape = self.grid.cells, self.values.shape
        places, lower = self._places(x), np.floor(self._places(inside)).astype(np.int64)
        if shape != tuple(cells):
            places, lower = places.clip(0, cells), lower.clip(0, np.subtract(cells, 1))
        nodes, weights = np.zeros((1, *lower.shape[:-1]), np.int64), np.ones((1, *x.shape[1:]))
        for axis, n in enumerate(shape):
            first, share = lower[..., axis], places[..., axis] - lower[..., axis]
            nodes = np.concatenate([nodes * n + first % n, nodes * n + (first + 1) % n])
            weights = np.concatenate([weights * (1 - share), weights * share])
        return nodes, weights

    def _level_set(self, x: Floats) -> Floats:
        nodes, weights = self._stencil(x, x)
        return np.einsum("kn,kn->n", self.values.ravel()[nodes], weights)

    def _in_cells(self, corners: Floats) -> tuple[Indices, Floats]:
        """Return the nodes ``(cells, k)`` of other cells, and their weights at the ``corners``."""
        places = self._places(corners)
        if (places.max(axis=1) > np.floor(places.min(axis=1)) + 1).any():
            raise InputError(
                "for the derivative by its values, each cell must lie within one cell of the "
                "level set's grid: use that grid, or divide its cells evenly"
            )
        nodes, weights = self._stencil(corners, corners.mean(axis=2, keepdims=True))
        return nodes[..., 0].T, np.moveaxis(weights, 0, -1)

    def __repr__(self) -> str:
        return f"<NodalLevelSet of {'×'.join(map(str, self.values.shape))} values>"
