"""Volume fractions of the true geometry, by subdividing cells until the interface is flat.

Each cell is the image of a unit cube, collapsed for a simplex. In a box of that cube φ is sampled
at the corners and the centre, and replaced by the plane with the same mean and slope. The mean is
exact for a quadratic φ, which cancels the bias of curvature. A box where φ is far from that plane
is halved. The switch is a smooth blend, so the result stays continuous as the interface moves.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, chunks
from dolfinx_let._geometry.cutting import boxes
from dolfinx_let._geometry.cutting.cuts import unit_normals
from dolfinx_let._geometry.cutting.element import Element

MAX_LEVEL = {2: 8, 3: 5}
_BOXES_AT_ONCE = 1 << 11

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
    return fraction_and_normal(_sums(field, corners, element), element.dim)


def fraction_and_normal(sums: Floats, dim: int) -> tuple[Floats, Floats]:
    """Return the same from the cells' ``sums``."""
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
    dim, n = element.dim, corners.shape[2]
    (sample, accumulate), work = boxes.box_kernels(dim, element.is_simplex), np.empty((4, 3))
    corners, sums = np.ascontiguousarray(corners.transpose(2, 0, 1)), np.zeros((n, boxes.SUMS))
    unit = np.abs(corners[:, :3] - corners[:, :3, :1]).max(axis=(1, 2))
    halves = np.indices((2,) * dim).reshape(dim, -1).T / 2
    pending: list[tuple[int, Any, Any, Any]] = [
        (0, np.arange(n)[p], np.zeros((n, dim))[p], np.ones(n)[p])
        for p in chunks(n, _BOXES_AT_ONCE)
    ]
    while pending:
        level, cell, lower, weight = pending.pop()
        where = cell, lower, 0.5**level
        values = np.empty((corners.shape[1], len(cell), 2**dim + 1))
        edges, passed = np.zeros((len(cell), 3, 3)), np.zeros(len(cell))
        sample(corners, *where, values, edges)
        phi = np.array(field(values), np.float64, order="C")
        edges /= unit[cell, None, None]
        accumulate(phi, edges, *where, weight, level == MAX_LEVEL[dim], sums, passed, work)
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
