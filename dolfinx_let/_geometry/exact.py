"""Volume fractions of the true geometry, by subdividing cells until the interface is flat.

Each cell is the image of a unit cube, collapsed for a simplex. In a box of that cube φ is sampled
at the corners and the centre, and replaced by the plane with the same mean and slope. The mean is
exact for a quadratic φ, which cancels the bias of curvature. A box where φ is far from that plane
is halved. The switch is a smooth blend, so the result stays continuous as the interface moves.
"""

from collections.abc import Callable
from functools import reduce
from itertools import product

import numpy as np
from numba import njit

from dolfinx_let._arrays import Floats, Indices, chunks
from dolfinx_let._geometry.cuts import unit_normals
from dolfinx_let._geometry.element import Element

# A box is halved when the interface bends in it by more than about this share of a cell.
_FLATNESS = 8e-3
_MAX_LEVEL = {2: 8, 3: 5}
_BOXES_AT_ONCE = 1 << 14

# Gives φ (points, n) from the cells (n,), the shape functions (corners, points, n) and x.
Field = Callable[[Indices, Floats, Floats], Floats]


@njit(cache=True, error_model="numpy")
def below_plane(mean: Floats, slopes: Floats) -> Floats:
    """Return the share of the unit box where mean + slopes · (ξ − ½) < 0; ``slopes`` is (n, 3)."""
    result = np.empty(len(mean))
    for n in range(len(mean)):
        x, y, z = abs(slopes[n, 0]), abs(slopes[n, 1]), abs(slopes[n, 2])
        total = x + y + z
        share = 0.0
        if 2 * abs(mean[n]) < total:
            a, c = min(x, y, z) / total, max(x, y, z) / total
            b = max(min(x, y), min(max(x, y), z)) / total
            t = 0.5 - abs(mean[n]) / total
            if t >= a + b:
                share = (2 * t - a - b) / (2 * c)
            elif t < a:
                share = t**3 / (6 * a * b * c)
            else:
                share = (t * (t - a) + a * a / 3) / (2 * b * c)
                for corner in (b, c):
                    if t > corner:
                        share -= (t - corner) ** 3 / (6 * a * b * c)
        result[n] = 1 - share if mean[n] < 0 else share
    return result


def _shape_functions(xi: Floats, element: Element) -> Floats:
    """Return the cell's shape functions at points ``xi`` of the unit cube, ``(dim, ...)``."""
    if element.is_simplex:
        values, rest = [], np.ones_like(xi[0])
        for coordinate in xi:
            values.append(rest * coordinate)
            rest = rest - values[-1]
        return np.array([rest, *values])
    factors = (1 - xi, xi)
    corners = element.corners.astype(int)
    return np.array(
        [reduce(np.multiply, (factors[c][j] for j, c in enumerate(k))) for k in corners]
    )


def _cofactors(edges: Floats) -> Floats:
    """Return the area vectors of the faces of boxes with the ``edges`` (axis, dim, n)."""
    if len(edges) == 2:
        return np.array([[edges[1, 1], -edges[1, 0]], [-edges[0, 1], edges[0, 0]]])
    return np.array([np.cross(edges[j - 2], edges[j - 1], axis=0) for j in range(3)])


def is_near(phi: Floats, center: Floats) -> np.ndarray:
    """Return whether φ may change sign in boxes, from its corner values and its central one.

    The margin follows the bending of φ, which is what gives away a feature between the corners.
    """
    bend = np.abs(phi.mean(axis=0) - center)
    return np.abs(center) < np.abs(phi - center).max(axis=0) + 3 * bend


def integrate(field: Field, corners: Floats, element: Element) -> tuple[Floats, Floats]:
    """Return the share of each cell where φ < 0, and the mean normal of the interface in it.

    Args:
        field: The level set.
        corners: The cells' corners, ``(3, corners, n)``.
        element: Their reference cell.
    """
    dim, n = element.dim, corners.shape[2]
    offsets = np.array(list(product((0.0, 1.0), repeat=dim))).T
    samples = np.column_stack([offsets, np.full(dim, 0.5)])
    signs = 2 * offsets - 1
    differences = signs / 2 ** (dim - 1)
    local = corners - corners[:, :1]
    unit = np.abs(local).max(axis=(0, 1))
    inside, volume = np.zeros(n), np.zeros(n)
    mean_normal, spread = np.zeros((n, dim)), np.zeros((n, dim, dim))

    pending = [
        (0, np.arange(n)[p], np.zeros((dim, n))[:, p], np.ones(n)[p])
        for p in chunks(n, _BOXES_AT_ONCE)
    ]
    while pending:
        level, cell, lower, weight = pending.pop()
        size = 0.5**level
        basis = _shape_functions(lower[:, None] + size * samples[..., None], element)
        x = np.einsum("ian,apn->ipn", local[..., cell], basis)
        values = field(cell, basis, x + corners[:, :1, cell])
        values = values / np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)
        phi, center = values[:-1], values[-1]
        average, slopes = phi.mean(axis=0), differences @ phi

        bend = np.abs(phi - average - signs.T @ slopes / 2).max(axis=0) + np.abs(average - center)
        error = size * bend / (np.linalg.norm(slopes, axis=0) + bend + 1e-300)
        passed = np.clip(error / _FLATNESS - 1, 0, 1)
        # A collapsed box has an uneven volume, which only halving resolves.
        passed = np.maximum(passed, element.is_simplex and level < 3)
        passed *= is_near(phi, center) & (level < _MAX_LEVEL[dim])

        edges = np.einsum("jp,ipn->jin", differences, x[:dim, :-1]) / unit[cell]
        faces = _cofactors(edges)
        share = below_plane(
            (2 * center + average) / 3,
            np.ascontiguousarray(np.pad(slopes, ((0, 3 - dim), (0, 0))).T),
        )
        determinant = np.einsum("in,in->n", edges[0], faces[0])
        kept = weight * (1 - passed) * _volumes(np.abs(determinant), lower, size, element)
        volume += np.bincount(cell, kept, n)
        inside += np.bincount(cell, kept * share, n)

        cut = np.flatnonzero((share > 0) & (share < 1) & (kept > 0))
        normal = np.einsum("jn,jin->ni", slopes[:, cut], faces[..., cut])
        normal *= (np.sign(determinant[cut]) / np.linalg.norm(normal, axis=1))[:, None]
        area = kept[cut] / size * np.sqrt(share[cut] * (1 - share[cut]))
        np.add.at(mean_normal, cell[cut], area[:, None] * normal)
        np.add.at(spread, cell[cut], np.einsum("n,ni,nj->nij", area, normal, normal))

        split = np.flatnonzero(passed)
        for part in chunks(len(split), _BOXES_AT_ONCE >> dim):
            boxes = split[part]
            children = (lower[:, boxes, None] + size / 2 * offsets[:, None]).reshape(dim, -1)
            inherited = (np.repeat(v[boxes], 2**dim) for v in (cell, weight * passed))
            pending.append((level + 1, next(inherited), children, next(inherited)))
    return inside / volume, _main_direction(spread, mean_normal)


def _volumes(determinant: Floats, lower: Floats, size: float, element: Element) -> Floats:
    """Correct the central Jacobian of a collapsed cube, (1 − ξ)² (1 − η), to its mean."""
    if element.name != "tetrahedron":
        return determinant
    return determinant * (1 + size**2 / 12 / (1 - lower[0] - size / 2) ** 2)


def _main_direction(spread: Floats, mean: Floats) -> Floats:
    """Return the main axis of ⟨N ⊗ N⟩, in which facing surfaces add up, turned the way of ⟨N⟩."""
    values, vectors = np.linalg.eigh(spread)
    main = (
        vectors[..., -1]
        * np.where(np.einsum("ni,ni->n", vectors[..., -1], mean) < 0, -1, 1)[:, None]
    )
    # A small sphere inside one cell has no main axis.
    return unit_normals(main * (values[:, -1] - values[:, -2])[:, None], 1e2 * values[:, -1])
