"""Boxes in the unit cube that a cell is the image of, compiled.

A box is given by its cell, its ``lower`` corner and its ``size``. It is sampled at its corners,
where bit j of the number says which end of axis j, and last at its centre.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._kernels.compiled import helper, kernel

# A box is halved when the interface bends in it by more than about this share of a cell.
_FLATNESS = 8e-3

# The columns of a cell's sums: its volume, the part inside, and ∫N and ∫N ⊗ N on the interface.
VOLUME, INSIDE, NORMAL, SPREAD, SUMS = 0, 1, 2, 5, 14


@helper
def _below_plane(mean: float, slopes: Floats) -> float:
    x, y, z = abs(slopes[0]), abs(slopes[1]), abs(slopes[2])
    total = x + y + z
    share = 0.0
    if 2 * abs(mean) < total:
        a, c = min(x, y, z) / total, max(x, y, z) / total
        b = max(min(x, y), min(max(x, y), z)) / total
        t = 0.5 - abs(mean) / total
        if t >= a + b:
            share = (2 * t - a - b) / (2 * c)
        elif t < a:
            share = t**3 / (6 * a * b * c)
        else:
            share = (t * (t - a) + a * a / 3) / (2 * b * c)
            for corner in (b, c):
                if t > corner:
                    share -= (t - corner) ** 3 / (6 * a * b * c)
    return 1 - share if mean < 0 else share


@kernel
def below_plane(mean: Floats, slopes: Floats) -> Floats:
    """Return the share of the unit box where mean + slopes · (ξ − ½) < 0; ``slopes`` is (n, 3)."""
    result = np.empty(len(mean))
    for n in range(len(mean)):
        result[n] = _below_plane(mean[n], slopes[n])
    return result


@helper
def _interpolate(own: Floats, xi: Any, dim: int, simplex: bool) -> float:
    """Return a cell's value, less its first corner's, at the point ``xi`` of the unit cube."""
    if simplex:
        value, rest = 0.0, 1.0
        for j in range(dim):
            value += rest * xi[j] * (own[j + 1] - own[0])
            rest -= rest * xi[j]
        return value
    low = xi[0] * (own[1] - own[0])
    low += xi[1] * (own[2] - own[0] + xi[0] * (own[3] - own[2]) - low)
    if dim == 2:
        return low
    high = own[4] - own[0] + xi[0] * (own[5] - own[4])
    high += xi[1] * (own[6] - own[0] + xi[0] * (own[7] - own[6]) - high)
    return low + xi[2] * (high - low)


@helper
def fit(phi: Floats, dim: int, slopes: Floats) -> tuple[float, float, float]:
    """Fit a plane to φ over its largest size. Return its mean, its misfit, and φ's sign margin.

    The margin is negative where φ may change sign. It follows the bending of φ, which is what gives
    away a feature between the corners.
    """
    n, largest = 1 << dim, 1e-300
    for p in range(n + 1):
        largest = max(largest, abs(phi[p]))
    scale = 1 / largest
    average = x = y = z = misfit = reach = 0.0
    for p in range(n):
        value = phi[p] * scale / n
        average += value
        x += (4 * (p & 1) - 2) * value
        y += (2 * (p & 2) - 2) * value
        z += ((p & 4) - 2) * (dim - 2) * value
    for p in range(n):
        plane = average + ((p & 1) - 0.5) * x + ((p >> 1 & 1) - 0.5) * y + ((p >> 2) - 0.5) * z
        misfit = max(misfit, abs(phi[p] * scale - plane))
        reach = max(reach, abs(phi[p] - phi[n]))
    slopes[0], slopes[1], slopes[2], center = x, y, z, phi[n] * scale
    bend = abs(average - center)
    return (2 * center + average) / 3, misfit + bend, abs(center) - reach * scale - 3 * bend


@helper
def halved_share(size: float, misfit: float, slopes: Floats) -> float:
    """Return how much of a box that the interface may cut passes on to its halves."""
    slope = np.sqrt(slopes[0] ** 2 + slopes[1] ** 2 + slopes[2] ** 2)
    return min(max(size * misfit / (slope + misfit + 1e-300) / _FLATNESS - 1, 0), 1)


@helper
def add_box(
    mean: float, slopes: Floats, inverse: Floats, volume: float, size: float, sums: Floats
) -> None:
    """Add a box to its cell's ``sums``. ``inverse`` is a positive multiple of ∂ξ/∂x."""
    share = _below_plane(mean, slopes)
    sums[VOLUME] += volume
    sums[INSIDE] += volume * share
    if 0 < share < 1 and volume > 0:
        x = slopes[0] * inverse[0, 0] + slopes[1] * inverse[1, 0] + slopes[2] * inverse[2, 0]
        y = slopes[0] * inverse[0, 1] + slopes[1] * inverse[1, 1] + slopes[2] * inverse[2, 1]
        z = slopes[0] * inverse[0, 2] + slopes[1] * inverse[1, 2] + slopes[2] * inverse[2, 2]
        scale, area = (
            1 / np.sqrt(x * x + y * y + z * z),
            volume / size * np.sqrt(share * (1 - share)),
        )
        normal = x * scale, y * scale, z * scale
        for i in range(3):
            sums[NORMAL + i] += area * normal[i]
            for j in range(3):
                sums[SPREAD + 3 * i + j] += area * normal[i] * normal[j]


@cache
def box_kernels(dim: int, simplex: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the kernels that come before and after the level set is evaluated."""
    n = 2**dim

    def sample(
        corners: Floats, cell: Indices, lower: Floats, size: float, values: Floats, edges: Floats
    ) -> None:
        """Interpolate the cells' ``corners``, ``(cells, rows, corners)``, whose first rows are x.

        This sets the ``values``, ``(rows, boxes, samples)``, and the boxes' mean ``edges``,
        ``(boxes, axis, 3)``.
        """
        for box in range(len(cell)):
            start = lower[box, 0], lower[box, 1], lower[box, dim - 1]
            for i in range(len(values)):
                own, x, y, z = corners[cell[box], i], 0.0, 0.0, 0.0
                for p in range(n):
                    xi = (
                        start[0] + size * (p & 1),
                        start[1] + size * (p >> 1 & 1),
                        start[2] + size * (p >> 2),
                    )
                    offset = _interpolate(own, xi, dim, simplex)
                    values[i, box, p] = own[0] + offset
                    x += (2 * (p & 1) - 1) * offset
                    y += ((p & 2) - 1) * offset
                    z += (2 * (p >> 2) - 1) * (dim - 2) * offset
                xi = start[0] + size / 2, start[1] + size / 2, start[2] + size / 2
                values[i, box, n] = own[0] + _interpolate(own, xi, dim, simplex)
                if i < dim:
                    edges[box, 0, i], edges[box, 1, i], edges[box, 2, i] = (
                        2 * x / n,
                        2 * y / n,
                        2 * z / n,
                    )

    def accumulate(
        phi: Floats,
        edges: Floats,
        cell: Indices,
        lower: Floats,
        size: float,
        weight: Floats,
        is_last: bool,
        sums: Floats,
        passed: Floats,
        work: Floats,
    ) -> None:
        """Add each box to its cell's ``sums``, and set the weights ``passed`` on to its halves."""
        slopes, faces = work[3], work[:3]
        for box in range(len(phi)):
            mean, misfit, margin = fit(phi[box], dim, slopes)
            if margin < 0 and not is_last:
                # A collapsed box has an uneven volume, which only halving resolves.
                part = 1.0 if simplex and size > 1 / 8 else halved_share(size, misfit, slopes)
                passed[box] = part * weight[box]

            E = edges[box]
            if dim == 2:
                E[2, 2] = 1
            determinant = (
                E[0, 0] * (E[1, 1] * E[2, 2] - E[1, 2] * E[2, 1])
                + E[0, 1] * (E[1, 2] * E[2, 0] - E[1, 0] * E[2, 2])
                + E[0, 2] * (E[1, 0] * E[2, 1] - E[1, 1] * E[2, 0])
            )
            kept, sense = (weight[box] - passed[box]) * abs(determinant), np.sign(determinant)
            for j in range(3):
                for i in range(3):
                    a, b, k, m = (j + 1) % 3, (j + 2) % 3, (i + 1) % 3, (i + 2) % 3
                    faces[j, i] = sense * (E[a, k] * E[b, m] - E[a, m] * E[b, k])
            if simplex and dim == 3:
                # Correct the central Jacobian of a collapsed cube, (1 − ξ)² (1 − η), to its mean.
                kept *= 1 + size**2 / 12 / (1 - lower[box, 0] - size / 2) ** 2
            add_box(mean, slopes, faces, kept, size, sums[cell[box]])

    return (
        kernel(sample, dim, simplex, allocates=False),
        kernel(accumulate, dim, simplex, allocates=False),
    )
