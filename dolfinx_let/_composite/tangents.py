"""Stored tangents. Applying them is bound by memory, so equal entries are kept only once."""

from collections.abc import Callable
from functools import cache
from math import prod
from typing import Any

import numpy as np
from numba import njit

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._composite.layout import Layout
from dolfinx_let._materials.compiled import dense, specialized
from dolfinx_let._materials.protocol import SMALL_STRAIN


def _positions(layout: Layout, symmetric: bool) -> Indices:
    """Return where each entry is stored: 21 or 45 places for the 81 of a symmetric 3D tangent."""
    component = np.arange(len(layout.active))
    if not symmetric:
        return np.add.outer(component * len(component), component)
    if layout.kinematics == SMALL_STRAIN:
        square = component.reshape(layout.dim, layout.dim)
        component = np.minimum(square, square.T).ravel()
    keys = np.minimum.outer(component, component) * 9 + np.maximum.outer(component, component)
    return np.unique(keys, return_inverse=True)[1].reshape(keys.shape)


@cache
def _product(table: tuple[tuple[int, ...], ...]) -> Callable[..., Any]:
    """Compile the product for one table of positions, which are then constants in the code."""
    m, position = len(table), np.array(table, dtype=np.uint64)

    def product(entries: Floats, x: Floats) -> Floats:
        y = np.empty(x.shape)
        for c in range(x.shape[0]):
            for q in range(x.shape[1]):
                r, p = np.uint64(min(c, len(entries) - 1)), np.uint64(min(q, entries.shape[1] - 1))
                for a in range(m):
                    value = 0.0
                    for b in range(m):
                        value += entries[r, p, position[a, b]] * x[c, q, b]
                    y[c, q, a] = value
        return y

    return specialized(product, m, int(position.max()) + 1)


@njit(cache=True)
def _pack(tangent: Floats, sources: Indices, entries: Floats, largest: Floats) -> None:
    for c in range(len(tangent)):
        size = 0.0
        for q in range(tangent.shape[1]):
            size = max(size, abs(tangent[c, q, 0]), abs(tangent[c, q, tangent.shape[2] - 1]))
            for k in range(len(sources)):
                entries[c, q, k] = tangent[c, q, sources[k]]
        largest[c] = size


class Tangents:
    """A tangent for each of ``points`` points in each of ``cells`` cells. A count of 1 is shared.

    Attributes:
        largest: The size of each cell's tangents.
    """

    def __init__(self, layout: Layout, cells: int, points: int, symmetric: bool) -> None:
        self._position = _positions(layout, symmetric)
        sources = np.unique(self._position, return_index=True)[1]
        full = np.add.outer(layout.active * prod(layout.shape), layout.active).ravel()
        # A tangent may come with its active components, or with all.
        self._sources = {
            full.size: sources.astype(np.uint32),
            prod(layout.shape) ** 2: full[sources].astype(np.uint32),
        }
        self._entries = np.zeros((cells, points, len(sources)))
        self.largest = np.zeros(cells)
        self._product = _product(tuple(map(tuple, self._position.tolist())))

    def store(self, part: slice, tangent: Floats) -> None:
        """Keep the tangents of some cells, given in any shape that starts with their points."""
        entries = self._entries[part]
        flat = dense(tangent).reshape(*entries.shape[:2], -1)
        _pack(flat, self._sources[flat.shape[2]], entries, self.largest[part])

    def rows(self, part: slice) -> slice:
        """Return the stored rows of some cells."""
        return part if len(self._entries) > 1 else slice(1)

    def apply(self, part: slice, x: Floats) -> Floats:
        """Multiply ``x``, shaped ``(cells, points, m)``."""
        return self._product(self._entries[self.rows(part)], dense(x))

    def matrices(self, part: slice) -> Floats:
        """Return the tangents as ``(1 or cells, 1 or points, m, m)``."""
        return self._entries[self.rows(part)][..., self._position]

    def integral(self, part: slice, weights: Floats) -> Floats:
        """Return the sum of the tangents times ``weights``, which are ``(cells, points)``."""
        entries = self._entries[self.rows(part)]
        weights = weights.sum(axis=shared_axes(entries), keepdims=True)
        return np.tensordot(weights, entries, 2)[self._position]


def shared_axes(values: Floats) -> tuple[int, ...]:
    """Return which of the first two axes, cells and points, have one row for all."""
    return tuple(axis for axis in (0, 1) if values.shape[axis] == 1)
