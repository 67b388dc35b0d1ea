"""Packed cells whose limits come from second-order conforming meshes of three sizes."""

import numpy as np
from support import ROOT

import dolfinx_let as let

TWELVE, SIX = (
    let.read_spheres(ROOT / "demos/cases" / name)
    for name in ("twelve_spheres.txt", "six_discs.txt")
)


def split_cell(cells, matrix, *inclusions, interfaces=(), size=None, **options):
    composite = let.Composite(matrix, inclusions, interfaces=interfaces)
    grid = let.Grid(np.ones(len(cells)) if size is None else size, cells)
    return let.UnitCell(grid, composite, method="split", **options)


def image_cell(voxels, materials, coarsen, interfaces=(), threshold=None, **options):
    axes, size = "xyz"[: voxels.ndim], 1 / len(voxels)
    image = let.Image(voxels, axes=axes, voxel_size=size, threshold=threshold)
    composite = let.Composite.from_labels(image, materials, interfaces=interfaces)
    return let.UnitCell(image.grid(coarsen), composite, method="split", **options)


def distances(spheres, n):
    """The signed distance of each of n voxels across from the nearest periodic sphere."""
    lines = np.ix_(*[(np.arange(n) + 0.5) / n] * spheres.centers.shape[1])
    squares = (
        sum(((line - c + 0.5) % 1 - 0.5) ** 2 for line, c in zip(lines, center, strict=True))
        for center in spheres.centers
    )
    return np.sqrt(np.min(list(squares), axis=0)) - spheres.radii[0]
