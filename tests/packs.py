"""Packed cells whose limits come from second-order conforming meshes of three sizes."""

import numpy as np

import dolfinx_let as let

TWELVE = let.Spheres(
    [
        [0.523716, 0.70406, 0.967722],
        [0.422277, 0.17682, 0.111923],
        [0.224937, 0.381827, 0.385295],
        [0.479518, 0.394216, 0.728433],
        [0.176482, 0.881657, 0.023818],
        [0.665256, 0.389522, 0.380199],
        [0.254789, 0.07309, 0.68856],
        [0.94352, 0.403402, 0.660259],
        [0.822548, 0.831809, 0.19125],
        [0.890711, 0.143914, 0.952598],
        [0.089446, 0.495751, 0.032748],
        [0.481755, 0.740136, 0.367371],
    ],
    0.19095574534827608,
)
SIX = let.Spheres(
    [
        [0.5532, 0.8121],
        [0.4051, 0.4993],
        [0.8849, 0.9161],
        [0.206, 0.0452],
        [0.0841, 0.3691],
        [0.8082, 0.5783],
    ],
    0.1629,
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
