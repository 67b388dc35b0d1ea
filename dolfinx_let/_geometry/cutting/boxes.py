"""Boxes in the unit cube that a cell is the image of, compiled.

A box is given by its cell, its ``lower`` corner and its ``size``. It is sampled at its corners,
where bit j of the number says which end of axis j, and last at its centre.
"""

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
def _shape_functions(xi: Floats, simplex: bool, N: Floats) -> None:
    """Set the cell's shape functions at the point ``xi`` of the unit cube."""
    N[0] = 1
    for j in range(len(xi)):
        for a in range(1 if simplex else 1 << j):
            new = j + 1 if simplex else a + (1 << j)
            N[new] = N[a] * xi[j]
            N[a] -= N[new]


@kernel
def sample(
    corners: Floats, cell: Indices, lower: Floats, size: float, simplex: bool
) -> tuple[Floats, Floats]:
    """Interpolate the cells' ``corners``, ``(cells, corners, rows)``, whose first rows are x.

    Returns:
        The values ``(rows, boxes, samples)``, and the boxes' mean edges ``(boxes, axis, 3)``.
    """
    (n, dim), rows = lower.shape, corners.shape[2]
    values, edges = np.empty((rows, n, 2**dim + 1)), np.zeros((n, 3, 3))
    xi, N = np.empty(dim), np.empty(corners.shape[1])
    for box in range(n):
        own = corners[cell[box]]
        for p in range(2**dim + 1):
            for j in range(dim):
                xi[j] = lower[box, j] + size * (p >> j & 1 if p < 2**dim else 0.5)
            _shape_functions(xi, simplex, N)
            for i in range(rows):
                offset = 0.0
                for a in range(1, len(N)):
                    offset += N[a] * (own[a, i] - own[0, i])
                values[i, box, p] = own[0, i] + offset
                if i < dim and p < 2**dim:
                    for j in range(dim):
                        edges[box, j, i] += (2 * (p >> j & 1) - 1) * offset / 2 ** (dim - 1)
    return values, edges


@helper
def _fit(phi: Floats, dim: int, slopes: Floats) -> tuple[float, float, float]:
    """Fit a plane to φ over its largest size. Return its mean, its misfit, and φ's sign margin.

    The margin is negative where φ may change sign. It follows the bending of φ, which is what gives
    away a feature between the corners.
    """
    n, largest = 2**dim, 1e-300
    for value in phi:
        largest = max(largest, abs(value))
    average = misfit = reach = 0.0
    slopes[:] = 0
    for p in range(n):
        average += phi[p] / largest / n
        for j in range(dim):
            slopes[j] += (2 * (p >> j & 1) - 1) * phi[p] / largest * 2 / n
    for p in range(n):
        plane = average
        for j in range(dim):
            plane += ((p >> j & 1) - 0.5) * slopes[j]
        misfit = max(misfit, abs(phi[p] / largest - plane))
        reach = max(reach, abs(phi[p] - phi[n]) / largest)
    center = phi[n] / largest
    bend = abs(average - center)
    return (2 * center + average) / 3, misfit + bend, abs(center) - reach - 3 * bend


@kernel
def accumulate(
    phi: Floats,
    edges: Floats,
    cell: Indices,
    lower: Floats,
    size: float,
    weight: Floats,
    simplex: bool,
    is_last: bool,
    sums: Floats,
) -> Floats:
    """Add each box to its cell's ``sums``, and return the weights that pass on to its halves."""
    dim, passed = lower.shape[1], np.zeros(len(phi))
    slopes, faces, normal = np.empty(3), np.empty((3, 3)), np.empty(3)
    for box in range(len(phi)):
        mean, bend, margin = _fit(phi[box], dim, slopes)
        error = (
            size
            * bend
            / (np.sqrt(slopes[0] ** 2 + slopes[1] ** 2 + slopes[2] ** 2) + bend + 1e-300)
        )
        if margin < 0 and not is_last:
            # A collapsed box has an uneven volume, which only halving resolves.
            part = 1.0 if simplex and size > 1 / 8 else min(max(error / _FLATNESS - 1, 0), 1)
            passed[box] = part * weight[box]

        E = edges[box]
        if dim == 2:
            E[2, 2] = 1
        for j in range(3):
            for i in range(3):
                a, b, k, m = (j + 1) % 3, (j + 2) % 3, (i + 1) % 3, (i + 2) % 3
                faces[j, i] = E[a, k] * E[b, m] - E[a, m] * E[b, k]
        determinant = E[0, 0] * faces[0, 0] + E[0, 1] * faces[0, 1] + E[0, 2] * faces[0, 2]
        kept, share = (weight[box] - passed[box]) * abs(determinant), _below_plane(mean, slopes)
        if simplex and dim == 3:
            # Correct the central Jacobian of a collapsed cube, (1 − ξ)² (1 − η), to its mean.
            kept *= 1 + size**2 / 12 / (1 - lower[box, 0] - size / 2) ** 2
        own = sums[cell[box]]
        own[VOLUME] += kept
        own[INSIDE] += kept * share

        if 0 < share < 1 and kept > 0:
            for i in range(3):
                normal[i] = (
                    slopes[0] * faces[0, i] + slopes[1] * faces[1, i] + slopes[2] * faces[2, i]
                )
            length = np.sign(determinant) * np.sqrt(
                normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2
            )
            area = kept / size * np.sqrt(share * (1 - share))
            for i in range(3):
                own[NORMAL + i] += area * normal[i] / length
                for j in range(3):
                    own[SPREAD + 3 * i + j] += area * (normal[i] / length) * (normal[j] / length)
    return passed
