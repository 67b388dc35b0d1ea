"""An image on the mesh: fractions counted from the voxels, and normals estimated from them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.cutting.cells import Cells, Patch
from dolfinx_let._geometry.cutting.cuts import MIXED, Cuts, Parts, unit_normals
from dolfinx_let._geometry.images.grey import segment
from dolfinx_let._geometry.images.image import Image
from dolfinx_let._geometry.images.labels import LabelMap
from dolfinx_let._kernels.compiled import kernel

# The window that normals are averaged over reaches this many voxels past the cell's faces.
_MARGIN = 1.5


class Window(NamedTuple):
    """Cells, the phases of the voxels around them, and their corners in units of those voxels.

    A 2D image is one voxel thick here. ``lower``, ``upper`` and ``radii`` are ``(n, 3)``. In a
    grey image, ``purity`` is the share of each voxel that its phase has, and the rest belongs to
    the phase ``pair − phase``. For a label image ``purity`` is empty.
    """

    cells: Indices
    phases: Indices
    purity: Floats
    pair: int
    lower: Floats
    upper: Floats
    radii: Floats


def _boxes(image: Image, patch: Patch, cells: Cells) -> tuple[Floats, Floats]:
    """Return the cells' lower and upper corners in voxels, ``(n, dim)`` each."""
    dim = cells.element.dim
    if len(image.shape) != dim:
        raise InputError(f"the image is {len(image.shape)}D but the domain is {dim}D")
    x = (patch.x[:dim] - image.origin[:, None]) / image.voxel_size[:, None]
    x = np.where(np.abs(x - np.round(x)) < 1e-6, np.round(x), x)[:, patch.corners]
    lower, upper = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)
    if cells.element.is_simplex or np.minimum(x - lower, upper - x).max() > 1e-6:
        raise InputError("an image needs a mesh of axis-aligned boxes, such as image.grid()")
    if lower.min() < 0 or (upper.max(axis=(1, 2)) > image.shape).any():
        end = image.origin + image.voxel_size * image.shape
        raise InputError(
            f"the mesh sticks out of the image, which runs from {image.origin.tolist()} to "
            f"{end.tolist()}"
        )
    return lower[:, 0].T, upper[:, 0].T


class VoxelBox(NamedTuple):
    """Cells, the voxels around them, and as in ``Window`` their corners and radii, ``(n, dim)``."""

    cells: Indices
    values: np.ndarray
    lower: Floats
    upper: Floats
    radii: Floats


def voxel_boxes(image: Image, cells: Cells) -> Iterator[VoxelBox]:
    """Read the image, patch by patch."""
    dim, shape = cells.element.dim, np.array(image.shape)
    for patch in cells.patches():
        lower, upper = _boxes(image, patch, cells)
        radii = (upper - lower) / 2 * np.sqrt(dim) + _MARGIN
        start = np.floor(((lower + upper) / 2 - radii).min(axis=0)).astype(int) - 2
        stop = np.ceil(((lower + upper) / 2 + radii).max(axis=0)).astype(int) + 2
        lines = [np.arange(a, b) for a, b in zip(start, stop, strict=True)]
        if cells.lattice is None:
            lines = [line.clip(0, n - 1) for line, n in zip(lines, shape, strict=True)]
        else:
            # The voxels repeat with the unit cell, which may be a part of the image.
            first = np.round((cells.lattice.origin - image.origin) / image.voxel_size)
            period = np.maximum(np.round(cells.lattice.size / image.voxel_size), 1)
            lines = [
                ((line - a) % n + a).astype(int).clip(0, end - 1)
                for line, a, n, end in zip(lines, first, period, shape, strict=True)
            ]
        yield VoxelBox(patch.cells, image._read(lines), lower - start, upper - start, radii)


def windows(image: Image, label_map: LabelMap, cells: Cells) -> Iterator[Window]:
    """Read the image as phases, patch by patch."""
    for own, labels, lower, upper, radii in voxel_boxes(image, cells):
        purity, pair = np.ones((0, 0, 0), dtype=np.float32), 0
        if image._threshold is not None:
            above, purity = segment(labels, image._threshold)
            labels, pair = above.astype(np.int8), int(label_map(np.arange(2)).sum())
        phases = label_map(labels)
        flat = ((0, 0), (0, 3 - cells.element.dim))
        yield Window(
            own,
            np.ascontiguousarray(np.atleast_3d(phases)),
            np.ascontiguousarray(np.atleast_3d(purity)),
            pair,
            np.ascontiguousarray(np.pad(lower, flat)),
            np.ascontiguousarray(np.pad(upper, flat, constant_values=1)),
            np.ascontiguousarray(np.pad(radii, flat, constant_values=0.75)),
        )


@kernel
def _count(
    voxels: Indices,
    purity: Floats,
    pair: int,
    lower: Floats,
    upper: Floats,
    phases: Indices,
    volumes: Floats,
) -> None:
    """List in ``phases`` the phases that each box meets, and in ``volumes`` how much of each."""
    for n in range(len(lower)):
        (x0, y0, z0), (x1, y1, z1) = lower[n], upper[n]
        for i in range(int(x0), int(np.ceil(x1))):
            dx = min(i + 1, x1) - max(i, x0)
            for j in range(int(y0), int(np.ceil(y1))):
                dy = min(j + 1, y1) - max(j, y0)
                for k in range(int(z0), int(np.ceil(z1))):
                    volume = dx * dy * (min(k + 1, z1) - max(k, z0))
                    own = purity[i, j, k] if purity.size else 1.0
                    for other in range(1 + (own < 1)):
                        phase, slot = pair - voxels[i, j, k] if other else voxels[i, j, k], 0
                        while phases[n, slot] != phase and phases[n, slot] != MIXED:
                            slot += 1
                        phases[n, slot] = phase
                        volumes[n, slot] += volume * (1 - own if other else own)


@kernel
def _moments(
    voxels: Indices, purity: Floats, phase: Indices, centers: Floats, radii: Floats, guide: Floats
) -> tuple[Floats, Floats, Floats]:
    """Sum the outward gradient g of a phase's indicator over a smooth window about each centre.

    Returns:
        Σ w g, Σ w g ⊗ g, and Σ w g with each g flipped to agree with ``guide``.
    """
    plain, aligned = np.zeros((len(phase), 3)), np.zeros((len(phase), 3))
    tensor, g = np.zeros((len(phase), 3, 3)), np.zeros(3)
    top = voxels.shape[2] - 1
    for n in range(len(phase)):
        (x, y, z), (rx, ry, rz) = centers[n], radii[n]
        for i in range(int(np.ceil(x - rx)), int(x + rx) + 1):
            for j in range(int(np.ceil(y - ry)), int(y + ry) + 1):
                for k in range(int(np.ceil(z - rz)), int(z + rz) + 1):
                    w = 1 - ((i - x) / rx) ** 2 - ((j - y) / ry) ** 2
                    if top > 0:
                        w -= ((k - z) / rz) ** 2
                    if w <= 0:
                        continue
                    # The gradient at the corner (i, j, k), from the eight voxels that share it.
                    gx = gy = gz = 0.0
                    for a in range(2):
                        for b in range(2):
                            for c in range(2):
                                voxel = i - a, j - b, min(max(k - c, 0), top)
                                own = purity[voxel] if purity.size else 1.0
                                share = own if voxels[voxel] == phase[n] else 1 - own
                                gx += (2 * a - 1) * share
                                gy += (2 * b - 1) * share
                                gz += (2 * c - 1) * share
                    if gx == 0 and gy == 0 and gz == 0:
                        continue
                    g[0], g[1], g[2] = gx, gy, gz
                    agreement = gx * guide[n, 0] + gy * guide[n, 1] + gz * guide[n, 2]
                    sign = np.sign(agreement) if abs(agreement) > 1e-9 else 0.0
                    for a in range(3):
                        plain[n, a] += w**3 * g[a]
                        aligned[n, a] += w**3 * sign * g[a]
                        for b in range(3):
                            tensor[n, a, b] += w**3 * g[a] * g[b]
    return plain, tensor, aligned


def _normals(window: Window, rows: Indices, phase: Indices, voxel_size: Floats) -> Floats:
    """Estimate the normal out of ``phase`` in the cells ``rows``.

    The mean gradient is unbiased by the staircase, but cancels between the faces of a thin sheet.
    The structure tensor does not cancel, but is biased. So its main axis only chooses the signs.
    """
    dim = len(voxel_size)
    centers = (window.lower[rows] + window.upper[rows]) / 2
    arguments = (window.phases, window.purity, phase, centers, window.radii[rows])
    plain, tensor, _ = _moments(*arguments, np.zeros_like(centers))
    guide = np.ascontiguousarray(np.linalg.eigh(tensor)[1][:, :, -1])
    aligned = _moments(*arguments, guide)[2]
    aligned[np.einsum("ni,ni->n", aligned, plain) < 0] *= -1
    return unit_normals(aligned[:, :dim] * voxel_size.min() / voxel_size, np.ones(1))


def census(window: Window) -> tuple[Indices, Floats]:
    """Return each cell's phases, padded with ``MIXED``, and their fractions."""
    voxels = (np.ceil(window.upper) - np.floor(window.lower)).prod(axis=1).max()
    slots = 2 if window.purity.size else int(min(voxels, window.phases.max() + 1))
    phases = np.full((len(window.cells), slots), MIXED, dtype=np.int32)
    volumes = np.zeros(phases.shape)
    _count(window.phases, window.purity, window.pair, window.lower, window.upper, phases, volumes)
    return phases, volumes / volumes.sum(axis=1, keepdims=True)


def _phases_at(window: Window, x: Floats) -> Indices:
    """Return the phases at the points ``x``, shaped ``(cells, points, 3)``."""
    return window.phases[tuple(np.moveaxis(x.astype(int), -1, 0))]


def voxel_laminates(image: Image, label_map: LabelMap, cells: Cells) -> Cuts:
    """Make a laminate of each cell that holds more than one phase."""
    base = np.zeros(cells.count, dtype=np.int32)
    pieces = []
    for window in windows(image, label_map, cells):
        phases, fractions = census(window)
        base[window.cells] = phases[:, 0]
        present = phases != MIXED
        rows, slots = np.nonzero(present & (present.sum(axis=1, keepdims=True) > 1))
        order = np.lexsort((-phases[rows, slots], rows))
        rows, slots = rows[order], slots[order]
        phase = phases[rows, slots]
        normals = np.zeros((len(rows), cells.element.dim))
        split = np.flatnonzero(rows[:-1] == rows[1:])  # A cell's last phase needs no normal.
        if split.size:
            normals[split] = _normals(window, rows[split], phase[split], image.voxel_size)
        pieces.append(Parts(window.cells[rows], phase, fractions[rows, slots], normals))
    return Cuts.from_parts(base, Parts.join(pieces, cells.element.dim))


def voxel_majority(image: Image, label_map: LabelMap, cells: Cells) -> Cuts:
    """Give each cell to its largest phase; in a tie, to the one at its centre."""
    result = np.zeros((cells.count, 1), dtype=np.int32)
    for window in windows(image, label_map, cells):
        phases, fractions = census(window)
        central = phases == _phases_at(window, (window.lower + window.upper)[:, None] / 2)
        winner = np.argmax(fractions + 1e-9 * central, axis=1, keepdims=True)
        result[window.cells] = np.take_along_axis(phases, winner, axis=1)
    return Cuts.from_points(result, cells.element.dim)


def voxel_points(image: Image, label_map: LabelMap, cells: Cells) -> Cuts:
    """Give each quadrature point the phase of the voxel that it lies in."""
    dim, basis = cells.element.dim, cells.element.values
    result = np.zeros((cells.count, len(basis)), dtype=np.int32)
    for patch, window in zip(cells.patches(), windows(image, label_map, cells), strict=True):
        # A mesh may number a box's corners in any orientation, so go by their coordinates.
        corners = patch.x[:dim, patch.corners]
        offsets = basis @ (corners - corners.min(axis=1, keepdims=True))
        x = np.repeat(window.lower[:, None], len(basis), axis=1)
        x[..., :dim] += offsets.T / image.voxel_size
        result[window.cells] = _phases_at(window, x)
    return Cuts.from_points(result, dim)


VOXEL_METHODS = {"let": voxel_laminates, "ela": voxel_majority, "gpla": voxel_points}
