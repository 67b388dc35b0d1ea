"""The solid inside a closed surface of triangles."""

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.shapes.shape import Bounds, Shape
from dolfinx_let._geometry.shapes.shells import closed_shells
from dolfinx_let._geometry.shapes.solid import solid_of
from dolfinx_let._geometry.shapes.triangle_tree import Distances
from dolfinx_let._kernels.compiled import dense, kernel

# Distances far from a surface are slow to find, and only their sign matters. So a large set of
# points is first rounded to a lattice of this many steps along the surface's diagonal.
_LATTICE = 48
_MANY = 20_000


@kernel
def _distinct(bits: np.ndarray) -> tuple[Indices, Indices]:
    """Return rows of ``bits``, ``(n, 3)``, with few repeats, and which of them each row equals."""
    size = 4 * len(bits) + 1
    table, count = np.full(size, -1), 0
    first, copy_of = np.empty(len(bits), np.int64), np.empty(len(bits), np.int64)
    for n in range(len(bits)):
        key = np.uint64(0)
        for i in range(3):
            key = (key ^ bits[n, i] ^ (key >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
        slot = np.int64(key % np.uint64(size))
        # A row that finds another in its slot takes it over, which at worst repeats some work.
        is_new = table[slot] < 0
        for i in range(3):
            is_new = is_new or bits[first[table[slot]], i] != bits[n, i]
        if is_new:
            table[slot], first[count] = count, n
            count += 1
        copy_of[n] = table[slot]
    return first[:count], copy_of


class Surface(Shape):
    """The signed distance to the solid that triangles bound.

    Args:
        corners: Those of each triangle, ``(n, 3, 3)``.
        round_off: The distance within which vertices are one, and shells touch.
    """

    def __init__(self, corners: Floats, round_off: float) -> None:
        self._lower, self._upper = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        self._unit = float(np.linalg.norm(self._upper - self._lower))
        if not self._unit:
            raise InputError("the surface encloses no volume")
        scaled, round_off = (corners - self._lower) / self._unit, min(round_off / self._unit, 1e-3)
        solid = solid_of(closed_shells(scaled, round_off), round_off)
        self._to_faces, self._winding = Distances(solid.faces), solid.winding
        self._margin = solid.margin

    def __repr__(self) -> str:
        return f"<Surface from {self._lower.tolist()} to {self._upper.tolist()}>"

    def _dim(self) -> int:
        return 3

    def _bounds(self, dim: int) -> Bounds:
        return self._lower, self._upper

    def _distance(self, x: Floats) -> Floats:
        # The boxes of exact fractions share their corners, so most points come several times.
        first, copy_of = _distinct(dense(x).view(np.uint64))
        distance = self._to_faces(x[first])
        distance[distance <= self._margin] = 0
        return np.where(self._winding(x[first]) > 0, -distance, distance)[copy_of]

    def _level_set(self, x: Floats) -> Floats:
        scaled = (x.T - self._lower) / self._unit
        phi = np.linalg.norm(
            scaled - scaled.clip(0, (self._upper - self._lower) / self._unit), axis=1
        )
        near = np.arange(len(phi))
        if len(phi) > _MANY:
            near = np.flatnonzero(phi < 3 / _LATTICE)
            nodes = np.round(scaled[near] * _LATTICE)
            keys = nodes @ (2.0 * _LATTICE) ** np.arange(3)
            _, first, node = np.unique(keys, return_index=True, return_inverse=True)
            phi[near] = self._distance(nodes[first] / _LATTICE)[node]
            near = near[np.abs(phi[near]) < 3 / _LATTICE]
        phi[near] = self._distance(scaled[near])
        return phi * self._unit
