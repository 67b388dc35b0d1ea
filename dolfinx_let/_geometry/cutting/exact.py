"""Volume fractions of the true geometry, by subdividing cells until the interface is flat.

Each cell is the image of a unit cube, collapsed for a simplex. In a box of that cube φ is sampled
at the corners and the centre, and replaced by the plane with the same mean and slope. The mean is
exact for a quadratic φ, which cancels the bias of curvature. A box where φ is far from that plane
is halved. The switch is a smooth blend, so the result stays continuous as the interface moves.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_let._arrays import Floats, chunks
from dolfinx_let._geometry.cutting import boxes
from dolfinx_let._geometry.cutting.cuts import unit_normals
from dolfinx_let._geometry.cutting.element import Element

_MAX_LEVEL = {2: 8, 3: 5}
_BOXES_AT_ONCE = 1 << 12

# Gives φ from rows of values that are interpolated in the cells: x, y, z, and any others.
Field = Callable[[Floats], Floats]


def is_near(phi: Floats, center: Floats) -> np.ndarray:
    """Return whether φ may change sign in cells, by the margin that ``boxes`` uses."""
    bend = np.abs(phi.mean(axis=0) - center)
    return np.abs(center) < np.abs(phi - center).max(axis=0) + 3 * bend


def integrate(field: Field, corners: Floats, element: Element) -> tuple[Floats, Floats]:
    """Return the share of each cell where φ < 0, and the mean normal of the interface in it.

    Args:
        field: The level set.
        corners: The values at the cells' corners that it takes, ``(rows, corners, n)``.
        element: Their reference cell.
    """
    sums, dim = _sums(field, corners, element), element.dim
    spread = sums[:, boxes.SPREAD :].reshape(-1, 3, 3)[:, :dim, :dim]
    normal = _main_direction(spread, sums[:, boxes.NORMAL :][:, :dim])
    return sums[:, boxes.INSIDE] / sums[:, boxes.VOLUME], normal


def fraction_and_flatness(field: Field, corners: Floats, element: Element) -> tuple[Floats, Floats]:
    """Return the same shares, and |⟨N⟩|: 1 for a plane, and 0 where two sides face each other."""
    sums = _sums(field, corners, element)
    area = sums[:, boxes.SPREAD :: 4].sum(axis=1)
    flatness = np.linalg.norm(sums[:, boxes.NORMAL : boxes.SPREAD], axis=1) / (area + 1e-300)
    return sums[:, boxes.INSIDE] / sums[:, boxes.VOLUME], flatness


def _sums(field: Field, corners: Floats, element: Element) -> Floats:
    dim, n, simplex = element.dim, corners.shape[2], element.is_simplex
    corners, sums = np.ascontiguousarray(corners.T), np.zeros((n, boxes.SUMS))
    unit = np.abs(corners[..., :3] - corners[:, :1, :3]).max(axis=(1, 2))
    halves = np.indices((2,) * dim).reshape(dim, -1).T / 2
    pending = [
        (0, np.arange(n)[p], np.zeros((n, dim))[p], np.ones(n)[p])
        for p in chunks(n, _BOXES_AT_ONCE)
    ]
    while pending:
        level, cell, lower, weight = pending.pop()
        where = cell, lower, 0.5**level
        values, edges = boxes.sample(corners, *where, simplex)
        phi = np.array(field(values), np.float64, order="C")
        edges /= unit[cell, None, None]
        passed = boxes.accumulate(
            phi, edges, *where, weight, simplex, level == _MAX_LEVEL[dim], sums
        )
        split = np.flatnonzero(passed)
        for part in chunks(len(split), _BOXES_AT_ONCE >> dim):
            children = (lower[split[part], None] + 0.5**level * halves).reshape(-1, dim)
            cells, weights = (np.repeat(v[split[part]], 2**dim) for v in (cell, passed))
            pending.append((level + 1, cells, children, weights))
    return sums


def _main_direction(spread: Floats, mean: Floats) -> Floats:
    """Return the main axis of ⟨N ⊗ N⟩, in which facing surfaces add up, turned the way of ⟨N⟩."""
    values, vectors = np.linalg.eigh(spread)
    main = (
        vectors[..., -1]
        * np.where(np.einsum("ni,ni->n", vectors[..., -1], mean) < 0, -1, 1)[:, None]
    )
    # A small sphere inside one cell has no main axis.
    return unit_normals(main * (values[:, -1] - values[:, -2])[:, None], 1e2 * values[:, -1])
