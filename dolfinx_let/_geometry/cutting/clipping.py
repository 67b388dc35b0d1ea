"""Exact volumes for level sets that are linear in each simplex of a subdivided cell, compiled."""

from functools import cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._geometry.cutting.element import Element
from dolfinx_let._kernels.compiled import helper, kernel


class Subdivision(NamedTuple):
    """A reference cell divided into boxes, and those into simplices of equal volume.

    Attributes:
        basis: The cell's shape functions at the nodes, ``(nodes, corners)``.
        boxes: The nodes of each box, ``(boxes, nodes of a box)``.
        simplices: The nodes of the simplices of each box, ``(boxes, simplices, dim + 1)``.
    """

    basis: Floats
    boxes: Indices
    simplices: Indices


@cache
def subdivide(element: Element, steps: int) -> Subdivision:
    """Divide each edge into an even number of ``steps``."""
    dim, shape = element.dim, (steps + 1,) * element.dim
    lower = np.indices((steps,) * dim).reshape(dim, -1).T[:, None, None]
    # Each simplex follows the edges of its box from one corner to the opposite one.
    paths = np.array([np.tri(dim + 1, dim, -1, int)[:, p] for p in permutations(range(dim))])
    if element.is_simplex:
        # The cell is the part of the unit cube where the coordinates descend.
        points = (lower + paths).reshape(-1, 1, dim + 1, dim)
        points = points[(np.diff(points) <= 0).all(axis=(1, 2, 3))]
    else:
        # Mirroring every other box keeps the symmetries of the cell.
        points = lower + (paths ^ lower % 2)
    used, nodes = np.unique(np.ravel_multi_index(tuple(points.T), shape).T, return_inverse=True)
    xi = np.column_stack(np.unravel_index(used, shape)) / steps
    if element.is_simplex:
        basis = -np.diff(xi, prepend=1, append=0)
    else:
        basis = np.where(element.corners > 0, xi[:, None], 1 - xi[:, None]).prod(axis=2)
    simplices = np.ascontiguousarray(nodes.reshape(points.shape[:3]))
    return Subdivision(basis, np.array([np.unique(box) for box in simplices]), simplices)


@helper
def _lowest_and_highest(values: Floats, nodes: Indices) -> tuple[float, float]:
    lowest = highest = values[nodes[0]]
    for node in nodes:
        lowest, highest = min(lowest, values[node]), max(highest, values[node])
    return lowest, highest


@helper
def _crossing(piece: Floats, rows: int) -> tuple[int, int, int]:
    """Return a row that changes sign in a simplex, and a corner on each side.

    The row is −1 if there is none, and −2 if a row is nowhere positive.
    """
    found = (-1, 0, 0)
    for row in range(rows):
        low = high = 0
        for corner in range(1, len(piece)):
            if piece[corner, row] < piece[low, row]:
                low = corner
            if piece[corner, row] > piece[high, row]:
                high = corner
        if piece[high, row] <= 0:
            return -2, 0, 0
        if piece[low, row] < 0 and found[0] < 0:
            found = (row, low, high)
    return found


@helper
def halve(stack: Floats, top: int, width: int, row: int, low: int, high: int) -> float:
    """Split a simplex where a row vanishes on an edge. Return the share of the new one on top."""
    t = min(stack[top, high, row] / (stack[top, high, row] - stack[top, low, row]), 1.0)
    for column in range(width):
        for corner in range(stack.shape[1]):
            stack[top + 1, corner, column] = stack[top, corner, column]
        a, b = stack[top, high, column], stack[top, low, column]
        value = 0.0 if column == row else a + t * (b - a)
        stack[top, high, column] = stack[top + 1, low, column] = value
    return t


@helper
def _rate(piece: Floats, row: int) -> float:
    """Return how fast a simplex grows with a row, in proportion, if it has a face on its zero."""
    nonzero, height = 0, 0.0
    for corner in range(len(piece)):
        if piece[corner, row] != 0:
            nonzero, height = nonzero + 1, piece[corner, row]
    return (len(piece) - 1) / height if nonzero == 1 else 0.0


@kernel
def positive_part(
    phi: Floats, ends: Indices, boxes: Indices, simplices: Indices, carried: Floats
) -> tuple[Floats, Floats, Floats]:
    """Measure the part of a cell where all level sets of a group are positive.

    Args:
        phi: The level sets at the nodes of a subdivision, ``(rows, nodes)``.
        ends: The row at which each group starts, and last the number of rows.
        boxes: Those of the subdivision.
        simplices: Those of the subdivision.
        carried: Any other values at the nodes, ``(nodes, columns)``.

    Returns:
        Each group's share of the cell; its derivative by a constant added to each row, which
        measures the row's surface; and ``carried`` at a point well inside each group's part.
    """
    groups, corners, extra = len(ends) - 1, simplices.shape[2], carried.shape[1]
    shares, rates, inner = np.zeros(groups), np.zeros(len(phi)), np.zeros((groups, extra))
    most = int((ends[1:] - ends[:-1]).max())
    stack, volumes = np.empty((4 * most + 2, corners, most + extra)), np.empty(4 * most + 2)
    cutting = np.empty(most, np.int64)
    for group in range(groups):
        largest = 0.0
        for box in range(len(boxes)):
            rows, is_empty = 0, False
            for row in range(ends[group], ends[group + 1]):
                lowest, highest = _lowest_and_highest(phi[row], boxes[box])
                is_empty |= highest <= 0
                if lowest <= 0:
                    cutting[rows] = row
                    rows += 1
            if is_empty:
                continue
            if rows + extra == 0:
                shares[group] += simplices.shape[1]
                continue
            for simplex in range(simplices.shape[1]):
                for corner in range(corners):
                    node = simplices[box, simplex, corner]
                    for k in range(rows):
                        stack[0, corner, k] = phi[cutting[k], node]
                    for k in range(extra):
                        stack[0, corner, rows + k] = carried[node, k]
                top, volumes[0] = 0, 1.0
                while top >= 0:
                    row, low, high = _crossing(stack[top], rows)
                    if row >= 0:
                        t = halve(stack, top, rows + extra, row, low, high)
                        volumes[top + 1] = volumes[top] * t
                        volumes[top] *= 1 - t
                        top += 1
                        continue
                    if row == -1:
                        shares[group] += volumes[top]
                        for k in range(rows):
                            rates[cutting[k]] += volumes[top] * _rate(stack[top], k)
                        if extra and volumes[top] > largest:
                            largest = volumes[top]
                            for k in range(extra):
                                inner[group, k] = stack[top, :, rows + k].mean()
                    top -= 1
    count = simplices.shape[0] * simplices.shape[1]
    return shares / count, rates / count, inner
