import numpy as np
import pytest
from support import (
    GLASS,
    RESIN,
    all_methods,
    assert_close,
    both_backends,
    data_file,
    in_plane,
    layered,
    voigt_of,
)

import dolfinx_let as let
from dolfinx_let._geometry.cutting.cells import GridCells
from dolfinx_let._geometry.cutting.element import box_element
from dolfinx_let._geometry.images.labels import LabelMap
from dolfinx_let._geometry.images.voxels import voxel_laminates
from dolfinx_let._hdf5 import load_h5py

BLOBS = np.random.default_rng(0).random((8, 12, 6)) < 0.3


def image_cell(labels, materials=None, coarsen=1, voxel_size=1, **options):
    image = let.Image(labels, axes="xyz", voxel_size=voxel_size)
    composite = let.Composite.from_labels(image, materials or {0: RESIN, 1: GLASS})
    return let.UnitCell(image.grid(coarsen), composite, **options)


def sphere_normal_errors(image, coarsen):
    grid = image.grid(coarsen)
    cells = GridCells(grid, [range(n) for n in grid.cells], box_element(3))
    cuts = voxel_laminates(image, LabelMap({0: 0, 1: 1}), cells)
    radial = (np.transpose(np.unravel_index(cuts.cells, grid.cells)) + 0.5) * grid.spacing
    radial -= np.array(grid.size) / 2
    cosines = np.sum(radial * cuts.normals[:, 0], axis=1) / np.linalg.norm(radial, axis=1)
    return cuts, np.degrees(np.arccos(cosines.clip(max=1)))


@pytest.mark.serial
def test_normals_on_the_public_sphere_beat_the_published_estimator():
    with load_h5py().File(data_file("combo_sphere.h5")) as file:
        image, published = let.Image(file["raw/img"][()]), file["combi/vol_frac"][()].T
    cuts, errors = sphere_normal_errors(image, 8)
    assert errors.mean() < 0.4  # The estimator that comes with the file reaches 1.86°.
    np.testing.assert_allclose(cuts.fractions[:, 0, 1], 1 - published.ravel()[cuts.cells])


@pytest.mark.serial
def test_normals_allow_for_unequal_voxels():
    spacing = np.array([1, 0.5, 2])
    x = np.moveaxis(np.indices((64, 128, 32)) + 0.5, 0, -1) * spacing
    image = let.Image(np.linalg.norm(x - 32, axis=-1) < 25, axes="xyz", voxel_size=spacing)
    assert sphere_normal_errors(image, (4, 8, 2))[1].mean() < 2


@both_backends
@pytest.mark.parametrize("coarsen", [1, 2, 3, 5, (4, 1, 2)])
def test_coarsening_keeps_the_voxel_fractions(backend, coarsen):
    cell = image_cell(BLOBS, coarsen=coarsen, backend=backend)
    assert cell.fractions[GLASS] == pytest.approx(BLOBS.mean(), rel=1e-12)


@pytest.mark.parametrize("rows", [slice(3, 9), slice(5, 6)], ids=["thick", "one voxel"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_coarsened_layer_is_exact(rows, dim):
    labels = np.zeros((8, 12, 4)[:dim], dtype=int)
    labels[:, rows] = 1
    f = labels.mean()
    exact = layered([voigt_of(GLASS), voigt_of(RESIN)], [f, 1 - f], 1)
    stiffness = image_cell(labels, coarsen=4, rtol=1e-13).stiffness()
    assert_close(stiffness.voigt, exact if dim == 3 else in_plane(exact), 1e-12)


@all_methods
def test_both_back_ends_read_an_image_alike(method):
    grid, ufl = (
        image_cell(BLOBS, coarsen=2, voxel_size=(1, 0.5, 2), method=method, backend=backend)
        for backend in ("grid", "ufl")
    )
    assert_close(ufl.stiffness().voigt, grid.stiffness().voigt, 1e-7)


def test_rolling_an_image_by_whole_cells_changes_nothing():
    rolled = image_cell(np.roll(BLOBS, (2, 4, 2), (0, 1, 2)), coarsen=2)
    assert_close(rolled.stiffness().voigt, image_cell(BLOBS, coarsen=2).stiffness().voigt, 1e-7)


def test_ela_takes_the_majority_and_gpla_the_voxel_under_each_point():
    labels = np.zeros((4, 4), dtype=int)
    labels[:3, :3] = 1
    assert image_cell(labels, coarsen=4, method="ela").fractions[GLASS] == pytest.approx(1)
    assert image_cell(labels, coarsen=4, method="gpla").fractions[GLASS] == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [(1, 2, "i8"), (0, 255, "u1"), (False, True, "?"), (0.0, 3.0, "f4"), (-7, 300, ">i2")],
)
def test_any_labels_give_the_same_cell(low, high, dtype):
    labels = np.where(BLOBS, high, low).astype(dtype)
    cell = image_cell(labels, {high: GLASS, low: RESIN}, coarsen=2)
    assert_close(cell.stiffness().voigt, image_cell(BLOBS, coarsen=2).stiffness().voigt, 1e-7)


@both_backends
def test_unmapped_labels_are_all_named_on_every_rank(backend):
    labels = np.zeros((24, 4, 4), dtype=int)
    labels[6, 0, 0], labels[18, 3, 3] = 7, 9
    with pytest.raises(let.InputError, match="no material is given for the labels 7, 9;"):
        image_cell(labels, backend=backend)


def test_grey_values_are_not_labels():
    with pytest.raises(let.InputError, match=r"whole numbers, but one is 0\.5"):
        image_cell(np.full((4, 4), 0.5))


def test_a_grid_beyond_the_image_is_refused():
    composite = let.Composite.from_labels(let.Image(BLOBS), {0: RESIN, 1: GLASS})
    with pytest.raises(let.InputError, match="sticks out of the image"):
        let.UnitCell(let.Grid((20, 20, 20), 4), composite)
