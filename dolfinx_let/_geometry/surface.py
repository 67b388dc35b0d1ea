"""The solid inside a closed surface of triangles."""

from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.shape import Bounds, Shape

# Distances far from a surface are slow to find, and only their sign matters. So a large set of
# points is first rounded to a lattice of this many steps along the surface's diagonal.
_LATTICE = 48
_MANY = 20_000


def _outward(points: Floats, triangles: Indices) -> Indices:
    """Check that the surface is closed, and turn its triangles to face out of the solid."""
    from scipy import sparse

    edges = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)
    _, edge, uses = np.unique(np.sort(edges), axis=0, return_inverse=True, return_counts=True)
    if (uses != 2).any():
        raise InputError(
            f"the surface is not closed: {np.count_nonzero(uses != 2)} edges do not lie between "
            "exactly two triangles"
        )
    # Each triangle has two sides. Those that meet along an edge belong to one side of one shell.
    n, (a, b) = len(triangles), np.argsort(edge.ravel(), kind="stable").reshape(-1, 2).T
    opposed = edges[a, 0] == edges[b, 0]
    rows = np.concatenate([a // 3, a // 3 + n])
    columns = np.concatenate([b // 3 + n * opposed, b // 3 + n * ~opposed])
    links = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(2 * n, 2 * n))
    front, back = sparse.csgraph.connected_components(links, directed=False)[1].reshape(2, n)
    if (front == back).any():
        raise InputError("the surface has only one side, so it encloses nothing")
    triangles = np.where((front > back)[:, None], triangles[:, ::-1], triangles)

    shell = np.unique(np.minimum(front, back), return_inverse=True)[1]
    corners = points[triangles] - points.mean(axis=0)
    volumes = np.bincount(shell, np.linalg.det(corners))
    lower, upper = np.full((len(volumes), 3), np.inf), np.full((len(volumes), 3), -np.inf)
    np.minimum.at(lower, shell, corners.min(axis=1))
    np.maximum.at(upper, shell, corners.max(axis=1))
    for k, first in enumerate(np.unique(shell, return_index=True)[1]):
        around = (lower <= lower[k]).all(axis=1) & (upper >= upper[k]).all(axis=1)
        depth = sum(
            _encloses(corners[shell == other] - corners[first].mean(axis=0))
            for other in np.flatnonzero(around)
            if other != k
        )
        volumes[k] *= (-1) ** depth  # A shell inside another bounds a cavity.
    return np.where(volumes[shell, None] < 0, triangles[:, ::-1], triangles)


def _encloses(corners: Floats) -> bool:
    """Return whether a closed shell winds around the origin, by its solid angle."""
    unit = corners / np.linalg.norm(corners, axis=2, keepdims=True)
    cosines = np.einsum("nij,nij->n", unit, np.roll(unit, 1, axis=1))
    return bool(abs(np.arctan2(np.linalg.det(unit), 1 + cosines).sum()) > np.pi)


class Surface(Shape):
    """The signed distance to the ``triangles`` over ``points``, which must be merged."""

    def __init__(self, points: Floats, triangles: Indices) -> None:
        from vtkmodules.util import numpy_support
        from vtkmodules.vtkCommonCore import vtkPoints
        from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData
        from vtkmodules.vtkFiltersCore import vtkImplicitPolyDataDistance

        self._lower, self._upper = points.min(axis=0), points.max(axis=0)
        self._unit = float(np.linalg.norm(self._upper - self._lower))
        # VTK has absolute tolerances, so it gets the surface at unit size.
        scaled = (points - self._lower) / self._unit
        triangles = _outward(scaled, triangles).astype(np.int64)
        surface, nodes, cells = vtkPolyData(), vtkPoints(), vtkCellArray()
        nodes.SetData(numpy_support.numpy_to_vtk(scaled, deep=True))
        cells.SetData(3, numpy_support.numpy_to_vtkIdTypeArray(triangles.ravel(), deep=True))
        surface.SetPoints(nodes)
        surface.SetPolys(cells)
        self._function: Any = vtkImplicitPolyDataDistance()
        self._function.SetInput(surface)

    def _dim(self) -> int:
        return 3

    def _bounds(self, dim: int) -> Bounds:
        return self._lower, self._upper

    def _distance(self, x: Floats) -> Floats:
        from vtkmodules.util import numpy_support

        result = np.zeros(len(x))
        if len(x):
            x = np.ascontiguousarray(x)
            self._function.FunctionValue(*map(numpy_support.numpy_to_vtk, (x, result)))
        return result

    def _level_set(self, x: Floats) -> Floats:
        scaled = (x.T - self._lower) / self._unit
        phi = np.linalg.norm(
            scaled - scaled.clip(0, (self._upper - self._lower) / self._unit), axis=1
        )
        near = np.arange(len(phi))
        if len(phi) > _MANY:
            near = np.flatnonzero(phi < 3 / _LATTICE)
            nodes, node = np.unique(np.round(scaled[near] * _LATTICE), axis=0, return_inverse=True)
            phi[near] = self._distance(nodes / _LATTICE)[node.ravel()]
            near = near[np.abs(phi[near]) < 3 / _LATTICE]
        phi[near] = self._distance(scaled[near])
        return phi * self._unit
