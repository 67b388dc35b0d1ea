"""The volume of a cell's part that lies behind many planes, from the areas of its faces.

Halving simplices, as curved surfaces need, would take a time that is exponential in their number.
"""

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._geometry.cutting.element import Element
from dolfinx_let._kernels.compiled import helper, kernel


@helper
def _face(planes: Floats, count: int, k: int, polygons: Floats) -> float:
    """Return the area of plane k where the others are positive, over the length of its gradient."""
    own, w = planes[k], 0
    for axis in (1, 2):
        w = axis if abs(own[axis]) > abs(own[w]) else w
    u, v, corners, side = (w + 1) % 3, (w + 2) % 3, 4, 0
    # The face is seen along w, where it lies in the unit square.
    for c in range(4):
        polygons[0, c, 0], polygons[0, c, 1] = c in (1, 2), c > 1
    for j in range(count - 1, -1, -1):
        if j == k or (j < 6 and j % 3 != w):
            continue
        ratio = planes[j, w] / own[w]
        a, b = planes[j, u] - ratio * own[u], planes[j, v] - ratio * own[v]
        offset, old, new, kept = (
            planes[j, 3] - ratio * own[3],
            polygons[side],
            polygons[1 - side],
            0,
        )
        x0, y0 = old[corners - 1, 0], old[corners - 1, 1]
        before = a * x0 + b * y0 + offset
        for c in range(corners):
            x, y = old[c, 0], old[c, 1]
            value = a * x + b * y + offset
            if (value < 0) != (before < 0):
                t = before / (before - value)
                new[kept, 0], new[kept, 1], kept = x0 + t * (x - x0), y0 + t * (y - y0), kept + 1
            if value >= 0:
                new[kept, 0], new[kept, 1], kept = x, y, kept + 1
            x0, y0, before = x, y, value
        if kept < 3:
            return 0.0
        corners, side = kept, 1 - side
    area, found = 0.0, polygons[side]
    for c in range(corners):
        d = c - 1 if c else corners - 1
        area += found[d, 0] * found[c, 1] - found[c, 0] * found[d, 1]
    return area / (2 * abs(own[w]))


@kernel
def _measure(walls: Floats, cuts: Floats, ends: Indices) -> tuple[Floats, Floats]:
    most = len(walls) + (ends[1:] - ends[:-1]).max()
    planes, polygons = np.empty((most, 4)), np.empty((2, 2 * most + 4, 2))
    volumes, rates = np.zeros(len(ends) - 1), np.zeros(len(cuts))
    for group in range(len(volumes)):
        first = ends[group] - len(walls)
        count = ends[group + 1] - first
        for k in range(count):
            for a in range(4):
                planes[k, a] = walls[k, a] if k < len(walls) else cuts[first + k, a]
        # The first three walls pass through the origin, and add no volume.
        for k in range(3, count):
            rate = _face(planes, count, k, polygons)
            volumes[group] += rate * planes[k, 3] / 3
            if k >= len(walls):
                rates[first + k] = rate
    return volumes, rates


def positive_shares(element: Element, phi: Floats, ends: Indices) -> tuple[Floats, Floats]:
    """Return each group's share of the cell, and its derivative by a constant added to each row.

    ``phi`` has functions at the cell's corners, in groups of rows that ``ends`` divides. A group's
    share is where all of them are positive. Each is taken for the nearest linear function.
    """
    dim, eye = element.dim, np.eye(3)
    corners = np.column_stack(
        [np.pad(element.corners, ((0, 0), (0, 3 - dim))), np.ones(phi.shape[1])]
    )
    walls = [*np.column_stack([eye, np.zeros(3)]), *np.column_stack([-eye, np.ones(3)])]
    walls += [np.append(-eye[:dim].sum(axis=0), 1)] * element.is_simplex
    volumes, rates = _measure(np.array(walls), phi @ np.linalg.pinv(corners).T, ends)
    whole = element.weights.sum()
    return volumes / whole, rates / whole
