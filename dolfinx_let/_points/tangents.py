"""Stored tangents. Applying them is bound by memory, so equal entries are kept only once."""

from collections.abc import Callable
from functools import cache
from math import prod
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._kernels.compiled import dense, inlined, kernel
from dolfinx_let._kernels.lanes import (
    WIDTH,
    Lanes,
    empty_batches,
    from_batches,
    lanes,
    prefetch,
    scratch,
    splat,
    to_batches,
)
from dolfinx_let._materials.protocol import SMALL_STRAIN
from dolfinx_let._points.layout import Coupling, Layout

# Memory is asked for the tangents of the point this far ahead, while the present one is multiplied.
_POINTS_AHEAD = 4


# What kernels get: the positions, the entries, and the coupling's arrays, empty if there is none.
PackedTangents = tuple[Indices, Floats, Floats, Floats, Floats, Floats]
_POSITION, _ENTRIES, _LEFT, _RIGHT, _G0, _CENTER = range(6)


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


@inlined
def _couple(
    stored: PackedTangents, batch: int, shares: Lanes, x: Lanes, y: Lanes, points: int, m: int
) -> None:
    left, right = lanes(stored[_LEFT]), lanes(stored[_RIGHT])
    g0, center = lanes(stored[_G0]), lanes(stored[_CENTER])
    mean, common = scratch(1, 9)[0], scratch(1, 9)[0]
    pressure = volume = splat(0)
    for a in range(m):
        mean[a] = splat(0)
    for q in range(points):
        for a in range(m):
            mean[a] += shares[q] * x[q, a]
            pressure += shares[q] * x[q, a] * right[batch, min(q, right.shape[1] - 1), a]
    for a in range(m):
        volume += g0[batch, a] * mean[a]
        value = g0[batch, a] * pressure
        for b in range(m):
            value += center[batch, a, b] * mean[b]
        common[a] = value
    for q in range(points):
        for a in range(m):
            y[q, a] += left[batch, min(q, left.shape[1] - 1), a] * volume + common[a]


@inlined
def multiply_batch(
    stored: PackedTangents, batch: int, shares: Lanes, x: Lanes, y: Lanes, points: int, m: int
) -> None:
    """Set the stresses ``y`` for the gradients ``x``, both ``(points, m)``.

    ``shares`` are the points' shares of their cell.
    """
    position, entries = stored[_POSITION], lanes(stored[_ENTRIES])
    batch = min(batch, len(entries) - 1)
    for q in range(points):
        own = entries[batch, min(q, entries.shape[1] - 1)]
        for k in range(len(own)):
            prefetch(own, (_POINTS_AHEAD * len(own) + k) * WIDTH)
        for a in range(m):
            value = splat(0)
            for b in range(m):
                value += own[position[a, b]] * x[q, b]
            y[q, a] = value
    if len(stored[_LEFT]):
        _couple(stored, batch, shares, x, y, points, m)


@cache
def _product(m: int) -> Callable[..., Any]:
    def product(stored: PackedTangents, start: int, shares: Floats, x: Floats, y: Floats) -> None:
        for b in range(len(x)):
            own = lanes(shares)[min(b, len(shares) - 1)]
            multiply_batch(stored, start + b, own, lanes(x)[b], lanes(y)[b], x.shape[1], m)

    return kernel(product, m, allocates=False)


@kernel
def _pack(tangent: Floats, sources: Indices, entries: Floats) -> float:
    """Do as ``to_batches`` with the entries ``sources``, and return the size of the largest."""
    largest = 0.0
    for b in range(len(entries)):
        for lane in range(WIDTH):
            for q in range(tangent.shape[1]):
                own = tangent[min(b * WIDTH + lane, len(tangent) - 1), q]
                largest = max(largest, abs(own[0]), abs(own[-1]))
                for k in range(len(sources)):
                    entries[b, q, k, lane] = own[sources[k]]
    return largest


class Summaries:
    """The integral and the size of some tangents, taken of each part while it is in the cache."""

    def __init__(self, layout: Layout) -> None:
        m = len(layout.active)
        self._unit_tangent = np.eye(m)
        if layout.kinematics == SMALL_STRAIN:
            self._unit_tangent += np.eye(m)[np.arange(m).reshape(layout.dim, -1).T.ravel()]
        self._integrals: dict[int, Floats] = {}
        self._sizes: dict[int, float] = {}

    def record(self, part: slice, integral: Floats, size: float) -> None:
        """Keep those of a part."""
        self._integrals[part.start], self._sizes[part.start] = integral, size

    def record_stiffening(self, volumes: Floats, moduli: Floats) -> None:
        """Add an isotropic stiffness to the integral."""
        self._integrals[0] = self._integrals[0] + (volumes * moduli).sum() * self._unit_tangent

    def integral(self) -> Floats:
        """Return the integral of the linearised response to a uniform gradient, ``(m, m)``."""
        return sum(self._integrals.values(), 0 * self._unit_tangent)

    def largest(self) -> float:
        """Return the size of the largest tangent."""
        return max(self._sizes.values(), default=0.0)


class Tangents(Summaries):
    """A tangent for each of ``points`` points in each of ``cells`` cells. A count of 1 is shared.

    Every ``part`` of the cells must start with a batch.

    Attributes:
        stored: The arrays, for ``multiply_batch``.
    """

    def __init__(self, layout: Layout, cells: int, points: int, symmetric: bool) -> None:
        super().__init__(layout)
        self._cells, self._position = cells, _positions(layout, symmetric).astype(np.uint8)
        sources, m = np.unique(self._position, return_index=True)[1], len(layout.active)
        full = np.add.outer(layout.active * prod(layout.shape), layout.active).ravel()
        # A tangent may come with its active components, or with all.
        self._sources = {
            full.size: sources.astype(np.uint8),
            prod(layout.shape) ** 2: full[sources].astype(np.uint8),
        }
        self._entries = empty_batches(cells, points, len(sources))
        coupled = cells * layout.operator.couples
        left = empty_batches(coupled, points, m)
        right = left if symmetric else empty_batches(coupled, points, m)
        self._coupling = left, right, empty_batches(coupled, m), empty_batches(coupled, m, m)
        self.stored: PackedTangents = (self._position, self._entries, *self._coupling)

    def store(
        self, part: slice, volumes: Floats, tangent: Floats, coupling: Coupling | None = None
    ) -> None:
        """Keep the tangents of points with the given ``volumes``, ``(cells, points)``."""
        batches, flat = self._batches(part)[0], dense(tangent).reshape(*volumes.shape, -1)
        sources = self._sources[flat.shape[2]]
        size = _pack(flat, sources, self._entries[batches])
        integral = (volumes.ravel() @ flat.reshape(volumes.size, -1))[sources][self._position]
        if coupling is not None:
            for kept, values in zip(self._coupling, coupling, strict=True):
                kept[batches] = to_batches(values)
            integral += coupling.integral(volumes)
            # The volumetric stiffness is in ``center``: K I ⊗ I at small strain.
            size += np.abs(coupling.center[:, 0, 0]).max()
        self.record(part, integral, size)

    def stiffen(self, volumes: Floats, moduli: Floats) -> None:
        """Add an isotropic stiffness to all tangents; ``moduli`` is ``(cells, 1 or points)``."""
        added, unit = to_batches(moduli), self._unit_tangent
        for place in np.unique(self._position[unit != 0]):
            self._entries[:, :, place] += unit[self._position == place][0] * added
        self.record_stiffening(volumes, moduli)

    def apply(self, part: slice, x: Floats, shares: Floats) -> Floats:
        """Multiply ``x``, shaped ``(cells, points, m)``, for points with these shares of a cell."""
        batches = to_batches(x)
        y, start = np.empty_like(batches), self._batches(part)[0].start
        _product(x.shape[2])(self.stored, start, to_batches(shares), batches, y)
        return from_batches(y, len(x))

    def matrices(self, part: slice) -> Floats:
        """Return the tangents as ``(1 or cells, 1 or points, m, m)``."""
        batches, cells = self._batches(part)
        return from_batches(self._entries[batches], cells)[..., self._position]

    def coupling(self, part: slice) -> Coupling:
        """Return the part that ties each cell's points together."""
        batches, cells = self._batches(part)
        return Coupling(*(from_batches(values[batches], cells) for values in self._coupling))

    def _batches(self, part: slice) -> tuple[slice, int]:
        """Return the batches that hold some cells, and how many rows of them are those cells'."""
        if self._cells == 1:
            return slice(0, 1), 1
        return slice(part.start // WIDTH, -(-part.stop // WIDTH)), part.stop - part.start
