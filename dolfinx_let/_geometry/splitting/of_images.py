"""An image becomes pieces. Voxels of one phase are connected if they share a face."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, Indices, chunks
from dolfinx_let._geometry.cutting.cells import GridCells
from dolfinx_let._geometry.cutting.cuts import MIXED
from dolfinx_let._geometry.images import voxels
from dolfinx_let._geometry.images.grey import require_finite
from dolfinx_let._geometry.images.image import Image
from dolfinx_let._geometry.images.labels import LabelMap
from dolfinx_let._geometry.splitting.arrangement import arrange
from dolfinx_let._geometry.splitting.facets import (
    MOST_PIECES,
    Tally,
    add_facet,
    add_to_face,
    has_room,
    interface_row,
    join,
    new_piece,
    root,
)
from dolfinx_let._geometry.splitting.pieces import UNRESOLVED, Splits, face_areas, stacked
from dolfinx_let._geometry.splitting.sampling import Samples
from dolfinx_let._kernels.compiled import helper, kernel

_VALUES_AT_ONCE = 1 << 20


@helper
def _rectangle(
    edges: Floats, index: Indices, axis: int, at: float, means: Floats, squares: Floats, dim: int
) -> float:
    """Set the means on a voxel's section across ``axis`` at ξ = ``at``, and return its area."""
    means[0] = area = 1.0
    for j in range(dim):
        low, high = (at, at) if j == axis else (edges[j, index[j]], edges[j, index[j] + 1])
        area *= 1.0 if j == axis else high - low
        squares[j] = (low * low + low * high + high * high) / 3
        for k in range(1 << j):
            means[k | 1 << j] = means[k] * (low + high) / 2
    return area


@helper
def _share_out(own: Indices, other: Indices, source: Indices, rounds: Indices) -> None:
    """Decide which phase has each pixel of a face with the phases ``own`` and ``other`` beside it.

    A step of the staircase that lies on the face would tie the two phases' nodes together. So it
    goes to a phase that passes through the face next to it, as a skin of no thickness. ``source``
    becomes the flat index of that pixel, or −1. The cell on the other side finds the same.
    """
    rows, columns = own.shape
    for i in range(rows):
        for j in range(columns):
            passes = own[i, j] == other[i, j]
            source[i, j], rounds[i, j] = i * columns + j if passes else -1, 0
    for now in range(1, rows * columns):
        grown = False
        for i in range(rows):
            for j in range(columns):
                best = -1
                for a, b in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
                    inside = 0 <= a < rows and 0 <= b < columns
                    if source[i, j] >= 0 or not inside or source[a, b] < 0 or rounds[a, b] == now:
                        continue
                    phase = own[source[a, b] // columns, source[a, b] % columns]
                    alike = own[a, b] == own[i, j] and other[a, b] == other[i, j]
                    fits = rounds[a, b] == 0 and (phase == own[i, j] or phase == other[i, j])
                    if (alike or fits) and (
                        best < 0 or phase < own[best // columns, best % columns]
                    ):
                        best = source[a, b]
                if best >= 0:
                    source[i, j], rounds[i, j], grown = best, now, True
        if not grown:
            break


@cache
def _kernel(dim: int) -> Callable[..., Any]:
    tiles = 8 if dim == 3 else 64

    def split_voxels(
        phases: Indices,
        lower: Floats,
        upper: Floats,
        cells: Indices,
        scale: Floats,
        phase: Indices,
        start: int,
        tally: Tally,
    ) -> int:
        """Tally the cells from ``start`` on, which are these boxes of the voxels' ``phases``."""
        most = int((np.ceil(upper) - np.floor(lower)).max())
        parent, piece = np.empty(most**dim, np.int64), np.empty(most**dim, np.int64)
        edges, means, squares, vector = (
            np.empty((3, most + 1)),
            np.empty(8),
            np.empty(3),
            np.zeros(3),
        )
        first, size, index = np.empty(3, np.int64), np.empty(3, np.int64), np.empty(3, np.int64)
        planes = np.empty((5, most, most), np.int64)
        for n in range(start, len(cells)):
            if not has_room(tally):
                return n
            for j in range(3):
                first[j] = int(lower[n, j])
                size[j] = int(np.ceil(upper[n, j])) - first[j]
                for k in range(size[j] + 1):
                    share = (first[j] + k - lower[n, j]) / (upper[n, j] - lower[n, j])
                    edges[j, k] = min(max(share, 0.0), 1.0) - 0.5
            strides, count = (size[1] * size[2], size[2], 1), size[0] * size[1] * size[2]
            box = phases[first[0] :, first[1] :, first[2] :]

            for voxel in range(count):
                x, y, z = voxel // strides[0], voxel // strides[1] % size[1], voxel % size[2]
                parent[voxel] = voxel
                for j, before in enumerate(((x - 1, y, z), (x, y - 1, z), (x, y, z - 1))):
                    if before[j] >= 0 and box[before] == box[x, y, z]:
                        join(parent, voxel, voxel - strides[j])
            found = 0
            for voxel in range(count):
                found += parent[voxel] == voxel
            if found > MOST_PIECES:
                phase[cells[n]] = UNRESOLVED
                continue

            pairs = tally.counts[1]
            for voxel in range(count):
                x, y, z = voxel // strides[0], voxel // strides[1] % size[1], voxel % size[2]
                index[0], index[1], index[2] = x, y, z
                if parent[voxel] == voxel:
                    piece[voxel] = new_piece(tally, cells[n], box[x, y, z])
                piece[voxel] = piece[root(parent, voxel)]
                for j in range(dim):
                    below = piece[voxel - strides[j] * (index[j] > 0)]
                    if below != piece[voxel]:
                        area = _rectangle(edges, index, j, edges[j, index[j]], means, squares, dim)
                        vector[j] = area if below < piece[voxel] else -area
                        row = interface_row(tally, pairs, below, piece[voxel])
                        add_facet(tally, row, means, squares, vector, scale, dim)
                        vector[j] = 0

            for face in range(2 * dim):
                j, side = face // 2, face % 2
                a, b = 1 if j == 0 else 0, 1 if j == 2 else 2
                own, other, source, rounds, pieces = (
                    planes[0, : size[a], : size[b]],
                    planes[1, : size[a], : size[b]],
                    planes[2, : size[a], : size[b]],
                    planes[3, : size[a], : size[b]],
                    planes[4, : size[a], : size[b]],
                )
                # A face that cuts through voxels has the same ones on both sides.
                step = (2 * side - 1) * ((upper[n, j] if side else lower[n, j]) % 1 == 0)
                for p in range(size[a]):
                    for q in range(size[b]):
                        index[j], index[a], index[b] = side * (size[j] - 1), p, q
                        pieces[p, q] = piece[
                            index[0] * strides[0] + index[1] * strides[1] + index[2]
                        ]
                        own[p, q] = box[index[0], index[1], index[2]]
                        index[j] += step
                        other[p, q] = phases[
                            first[0] + index[0], first[1] + index[1], first[2] + index[2]
                        ]
                _share_out(own, other, source, rounds)
                for p in range(size[a]):
                    for q in range(size[b]):
                        index[a], index[b] = p, q
                        area = _rectangle(edges, index, j, side - 0.5, means, squares, dim)
                        holder, pixel = pieces[p, q], divmod(source[p, q], size[b])
                        if source[p, q] >= 0 and own[pixel] != own[p, q]:
                            holder = pieces[pixel]
                            vector[j] = area * (2 * side - 1) * (1 if pieces[p, q] < holder else -1)
                            row = interface_row(tally, pairs, pieces[p, q], holder)
                            add_facet(tally, row, means, squares, vector, scale, dim)
                            vector[j] = 0
                        tile = p * min(tiles, size[a]) // size[a] + tiles * (
                            q * min(tiles, size[b]) // size[b]
                        )
                        add_to_face(tally, holder, face, tile, means, area, dim)
        return len(cells)

    return kernel(split_voxels, dim)


def _split_labels(window: voxels.Window, scale: Floats) -> Splits:
    phases, dim = voxels.census(window)[0], len(scale)
    phase, mixed = phases[:, 0].copy(), np.flatnonzero((phases[:, 1:] != MIXED).any(axis=1))
    given = window.phases, window.lower[mixed], window.upper[mixed], mixed, scale, phase
    splits = Splits.tallied(phase, len(mixed), dim, lambda *rest: _kernel(dim)(*given, *rest))
    # A staircase has more area than the surface that it stands for, but the same shadows.
    interfaces = splits.interfaces
    smooth = np.linalg.norm(interfaces.shadow, axis=1) / interfaces.trace[:, 0]
    interfaces.trace[:] *= smooth[:, None]
    interfaces.spread[:] *= smooth[:, None, None]
    return splits.tidied(np.flatnonzero(phase == UNRESOLVED))


def _grey_samples(
    grey: np.ndarray, threshold: float, lower: Floats, upper: Floats, steps: int
) -> Samples:
    """Interpolate the voxels' centres on the lattices of the boxes that the threshold cuts."""
    from scipy import ndimage

    dim, above = grey.ndim, grey >= np.float64(threshold)
    first = np.floor(lower - 0.5).astype(int)
    size = (np.ceil(upper - 0.5).astype(int) - first).max(axis=0) + 1
    some, every = (
        extreme(above, size, origin=-(size // 2), mode="nearest")[tuple(first.T)]
        for extreme in (ndimage.maximum_filter, ndimage.minimum_filter)
    )
    near, none = np.flatnonzero(some & ~every), np.zeros(0, int)
    nodes = np.indices((steps + 1,) * dim).reshape(dim, 1, -1) / steps
    found = [Samples.classified(np.flatnonzero(every), none, np.zeros((0, nodes.shape[2])))]
    phi = threshold - grey.astype(np.float64)
    for part in chunks(len(near), max(_VALUES_AT_ONCE // nodes.shape[2], 1)):
        rows = near[part]
        x = lower[rows].T[..., None] + (upper - lower)[rows].T[..., None] * nodes - 0.5
        values = ndimage.map_coordinates(phi, x, order=1)
        # The threshold itself belongs to the upper label.
        values[~values.any(axis=1)] = -1
        found.append(Samples.classified(none, rows, values))
    return stacked(found)


def _split_grey(
    image: Image, label_map: LabelMap, box: voxels.VoxelBox, cells: GridCells
) -> Splits:
    assert image._threshold is not None
    require_finite(box.values)
    # With twice as many steps as voxels, the lattice has a node at the centre of each.
    steps = 2 * int(np.ceil((cells.grid.spacing / image.voxel_size).max() - 1e-6))
    filled, cut, phi, *_ = _grey_samples(box.values, image._threshold, box.lower, box.upper, steps)
    splits = arrange(
        phi, np.zeros(len(cut), bool), cut, len(box.cells), steps, face_areas(cells.grid.spacing)
    )
    phases, unresolved = label_map(np.arange(2)), np.flatnonzero(splits.phase == UNRESOLVED)
    splits.phase[:] = phases[0]
    splits.phase[filled] = phases[1]
    splits.pieces.phase[:] = phases[splits.pieces.phase]
    return splits.tidied(unresolved)


def split_image(image: Image, label_map: LabelMap, cells: GridCells) -> Splits:
    """Return the pieces of one rank's cells."""
    if not cells.count:
        dim = cells.element.dim
        return Splits.tallied(np.zeros(0, np.int32), 0, dim, lambda *_: 0)
    if image._threshold is not None:
        boxes = voxels.voxel_boxes(image, cells)
        return Splits.of_blocks([_split_grey(image, label_map, box, cells) for box in boxes])
    scale, windows = face_areas(cells.grid.spacing), voxels.windows(image, label_map, cells)
    return Splits.of_blocks([_split_labels(window, scale) for window in windows])
