"""Distances to triangles and winding numbers about them, by trees of bounding boxes, compiled.

Exact fractions ask for millions of these, which take VTK and Manifold several times as long.
"""

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._kernels.compiled import dense, helper, kernel

Vector = tuple[float, float, float]

# Rays run along z after this shear, so that no face of a drawn part is parallel to them.
_SHEAR = np.array([np.pi / 229, np.e / 383, 0])


@helper
def _minus(a: Floats, b: Floats) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@helper
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def _to_triangle(x: Floats, corners: Floats) -> float:
    """Return the squared distance to a triangle: to its plane, or to an edge that x lies beyond."""
    u, v = _minus(corners[1], corners[0]), _minus(corners[2], corners[0])
    normal = _cross(u, v)
    is_needle = _dot(normal, normal) <= 1e-20 * _dot(u, u) * _dot(v, v)
    squared = np.inf
    for k in range(3):
        edge, offset = _minus(corners[(k + 1) % 3], corners[k]), _minus(x, corners[k])
        if is_needle or _dot(_cross(edge, offset), normal) < 0:
            t = min(max(_dot(offset, edge) / (_dot(edge, edge) + 1e-300), 0.0), 1.0)
            gap = offset[0] - t * edge[0], offset[1] - t * edge[1], offset[2] - t * edge[2]
            squared = min(squared, _dot(gap, gap))
    if squared < np.inf:
        return squared
    return _dot(_minus(x, corners[0]), normal) ** 2 / _dot(normal, normal)


@helper
def _to_box(x: Floats, box: Floats) -> float:
    squared = 0.0
    for i in range(3):
        squared += max(box[0, i] - x[i], x[i] - box[1, i], 0.0) ** 2
    return squared


@kernel
def _distances(x: Floats, corners: Floats, boxes: Floats) -> Floats:
    result, nearest = np.empty(len(x)), 0
    nodes, gaps = np.empty(64, np.int64), np.empty(64)
    for n in range(len(x)):
        # Successive points are close, so the last one's triangle rules out most of the tree.
        best = _to_triangle(x[n], corners[nearest])
        top, nodes[0], gaps[0] = 0, 1, 0.0
        while top >= 0:
            node, gap = nodes[top], gaps[top]
            top -= 1
            if gap >= best:
                continue
            if node >= len(corners):
                squared = _to_triangle(x[n], corners[node - len(corners)])
                if squared < best:
                    best, nearest = squared, node - len(corners)
                continue
            left, right = _to_box(x[n], boxes[2 * node]), _to_box(x[n], boxes[2 * node + 1])
            nodes[top + 1], gaps[top + 1] = 2 * node + (left <= right), max(left, right)
            nodes[top + 2], gaps[top + 2] = 2 * node + (left > right), min(left, right)
            top += 2
        result[n] = np.sqrt(best)
    return result


@helper
def _passes(x: Floats, a: Floats, b: Floats) -> int:
    """Return ±1 if, seen along z, the edge from a to b passes x on its right, and else 0."""
    if (a[1] <= x[1]) == (b[1] <= x[1]):
        return 0
    # Both triangles on an edge do the same arithmetic, so no ray slips between them.
    low, high, sense = (a, b, 1) if a[1] < b[1] else (b, a, -1)
    at = low[0] + (x[1] - low[1]) / (high[1] - low[1]) * (high[0] - low[0])
    return sense if min(max(at, min(a[0], b[0])), max(a[0], b[0])) > x[0] else 0


@kernel
def _winding_numbers(x: Floats, corners: Floats, boxes: Floats) -> Indices:
    result, nodes = np.zeros(len(x), np.int64), np.empty(64, np.int64)
    for n in range(len(x)):
        top, nodes[0], p = 0, 1, x[n]
        while top >= 0:
            node, box = nodes[top], boxes[nodes[top]]
            top -= 1
            if p[2] > box[1, 2] or not (
                box[0, 0] <= p[0] <= box[1, 0] and box[0, 1] <= p[1] <= box[1, 1]
            ):
                continue
            if node < len(corners):
                nodes[top + 1], nodes[top + 2] = 2 * node, 2 * node + 1
                top += 2
                continue
            own = corners[node - len(corners)]
            a, b, c = own[0], own[1], own[2]
            sense = _passes(p, a, b) + _passes(p, b, c) + _passes(p, c, a)
            height = sense * _dot(_cross(_minus(b, a), _minus(c, a)), _minus(a, p))
            if height > 0 or p[2] < box[0, 2]:
                result[n] += sense
    return result


class _Tree:
    """A binary tree over triangles, ``(n, 3, 3)``. Node k has the children 2k and 2k + 1."""

    def __init__(self, corners: Floats) -> None:
        depth = (len(corners) - 1).bit_length()
        # Some triangles fill two leaves, of which the second gets an empty box.
        order, centers = np.arange(2**depth) * len(corners) >> depth, corners.mean(axis=1)
        for level in range(depth):
            order = order.reshape(2**level, -1)
            longest = np.ptp(centers[order], axis=1).argmax(axis=1)
            ranks = np.argsort(centers[order, longest[:, None]], axis=1, kind="stable")
            order = np.take_along_axis(order, ranks, axis=1).ravel()
        self._corners = corners[order]
        self._boxes = boxes = np.tile([[np.inf], [-np.inf]], (2 * len(order), 1, 3))
        first = np.unique(order, return_index=True)[1]
        boxes[len(order) + first] = np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)
        for start in 2 ** np.arange(depth)[::-1]:
            children = boxes[2 * start : 4 * start].reshape(start, 2, 2, 3)
            boxes[start : 2 * start, 0] = children[:, :, 0].min(axis=1)
            boxes[start : 2 * start, 1] = children[:, :, 1].max(axis=1)


class Distances(_Tree):
    """Finds the distance from points, ``(n, 3)``, to the nearest triangle."""

    def __call__(self, x: Floats) -> Floats:
        """Return the distances."""
        return _distances(dense(x), dense(self._corners), dense(self._boxes))


class WindingNumbers(_Tree):
    """Counts how often a closed surface that faces outwards encloses points, ``(n, 3)``."""

    def __init__(self, corners: Floats) -> None:
        super().__init__(corners + corners[..., 2:] * _SHEAR)

    def __call__(self, x: Floats) -> Indices:
        """Return the counts."""
        sheared = x + x[:, 2:] * _SHEAR
        return _winding_numbers(dense(sheared), dense(self._corners), dense(self._boxes))
