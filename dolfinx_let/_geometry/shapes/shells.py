"""Loose triangles, joined into closed shells."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats, Indices, Mask
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.cutting.cuts import runs


class Shell(NamedTuple):
    """A closed surface whose triangles face out of what it encloses.

    Attributes:
        points: Its vertices, ``(n, 3)``.
        triangles: Their numbers in each triangle.
        facing: 1 if all triangles were given facing out, −1 if all faced in, and otherwise 0.
    """

    points: Floats
    triangles: Indices
    facing: int


def _components(count: int, first: Indices, second: Indices) -> Indices:
    """Label the items that the links between ``first`` and ``second`` join, in order."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return csgraph.connected_components(links, directed=False)[1]


def _number_rows(rows: np.ndarray) -> tuple[Indices, Indices]:
    """Return the first of each set of equal rows, and the set of each row."""
    order = np.lexsort(rows.T)
    starts, run = runs(*rows[order].T)
    return order[starts], run[np.argsort(order)]


def _edges(triangles: Indices) -> tuple[Indices, Mask]:
    """Return the edge that each side of each triangle lies on, and which way it runs along it."""
    start, end = triangles.ravel().astype(np.int64), np.roll(triangles, -1, axis=1).ravel()
    keys = np.minimum(start, end) * (start.max(initial=0) + 1) + np.maximum(start, end)
    return np.unique(keys, return_inverse=True)[1], start < end


def area_vectors(corners: Floats) -> Floats:
    """Return each triangle's normal, as long as twice its area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def _without_degenerate(points: Floats, triangles: Indices, round_off: float) -> Indices:
    """Drop triangles of no area, except those that close a seam."""
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    corners = points[triangles]
    lengths = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
    flat = np.linalg.norm(area_vectors(corners), axis=1) <= round_off * lengths
    edge = _edges(triangles)[0]
    loose = (np.bincount(edge)[edge] == 1).reshape(-1, 3).any(axis=1)
    return triangles[~(flat & loose)]


def _repairs(points: Floats, triangles: Indices, round_off: float) -> Iterator[Indices]:
    """Yield readings of the triangles that may be closed, the least changed first."""
    from scipy.spatial import KDTree

    for reach in (0, round_off / 100, round_off / 10, round_off):
        if reach:
            close = KDTree(points).query_pairs(reach, p=np.inf, output_type="ndarray")
            cluster = _components(len(points), *close.T)
            triangles = np.unique(cluster, return_index=True)[1][cluster[triangles]]
        # A triangle that is there twice may be a slip, or a face of two shells that touch.
        turned = np.take_along_axis(
            triangles, (triangles.argmin(axis=1)[:, None] + range(3)) % 3, 1
        )
        for keys in (turned, np.sort(triangles), np.arange(len(triangles))[:, None]):
            distinct = triangles[np.sort(_number_rows(keys)[0])]
            yield distinct
            yield _without_degenerate(points, distinct, round_off)


def _closed(points: Floats, triangles: Indices, round_off: float) -> Indices:
    """Return triangles of which an even number meet at each edge."""
    fewest = 3 * len(triangles)
    for repaired in _repairs(points, triangles, round_off):
        repaired = repaired[(repaired != np.roll(repaired, 1, axis=1)).all(axis=1)]
        uses = np.bincount(_edges(repaired)[0])
        fewest = min(fewest, int(np.count_nonzero(uses % 2)))
        if fewest == 0:
            return repaired
    raise InputError(
        f"the surface is not closed: {fewest} edges lie on a hole or on a loose wall. Repair it, "
        "or export each body as a watertight solid"
    )


def _pairs(edge: Indices, forward: Mask) -> Indices:
    """Pair the sides of triangles on each edge. Where shells share it, each keeps its own."""
    sides = np.argsort(edge, kind="stable")
    plain = sides[np.bincount(edge)[edge[sides]] == 2] // 3
    patch = np.repeat(_components(len(edge) // 3, plain[::2], plain[1::2]), 3)
    # A patch that comes to an edge twice joins itself. Others join in the order of the file.
    visit = _number_rows(np.column_stack([edge, patch]))[1]
    sides = np.lexsort((patch, np.bincount(visit)[visit] % 2, edge))
    if np.bincount(edge, 2.0 * forward - 1).any():
        return sides.reshape(-1, 2).T
    return np.array([sides[forward[sides]], sides[~forward[sides]]])


def closed_shells(corners: Floats, round_off: float) -> list[Shell]:
    """Join triangles, ``(n, 3, 3)``, whose vertices may differ by ``round_off``."""
    first, vertex = _number_rows(corners.reshape(-1, 3))
    points = corners.reshape(-1, 3)[first]
    triangles = _closed(points, vertex.reshape(-1, 3), round_off)
    n, (edge, forward) = len(triangles), _edges(triangles)
    a, b = _pairs(edge, forward)
    # Each triangle has two sides. Those that meet along an edge belong to one side of one shell.
    opposed = forward[a] == forward[b]
    front, back = _components(
        2 * n,
        np.concatenate([a // 3, a // 3 + n]),
        np.concatenate([b // 3 + n * opposed, b // 3 + n * ~opposed]),
    ).reshape(2, n)
    if (front == back).any():
        raise InputError("the surface has only one side, so it encloses nothing")

    shells, label = [], np.minimum(front, back)
    order = np.argsort(label, kind="stable")
    for own in np.split(order, runs(label[order])[0])[1:]:
        used, local = np.unique(triangles[own], return_inverse=True)
        x, local, flip = points[used], local.reshape(-1, 3), front[own] > back[own]
        volume = np.linalg.det(x[local] - x.mean(axis=0)) @ (1 - 2 * flip)
        if abs(volume) > 1e-3 * round_off * np.linalg.norm(area_vectors(x[local]), axis=1).sum():
            flip ^= volume < 0
            facing = int((~flip).all()) - int(flip.all())
            shells.append(Shell(x, np.where(flip[:, None], local[:, ::-1], local), facing))
    if not shells:
        raise InputError("the surface encloses no volume")
    return shells
