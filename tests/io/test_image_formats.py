import os
import pickle
import tracemalloc
import zlib
from pathlib import Path

import nrrd
import numpy as np
import PIL.Image
import pytest
import tifffile
from scipy.special import erf
from support import COMM, GLASS, RESIN, assert_close

import dolfinx_let as let
from dolfinx_let._hdf5 import load_h5py
from dolfinx_let._io.readers.image_formats import on_disk

# Indexed by z, y and x, with no symmetry.
STORED = (np.random.default_rng(5).random((11, 4, 3)) < 0.4).astype(np.uint8) * 200
SPACING = (0.5, 1.0, 2.0)


def slices(path, suffix):
    path.mkdir()
    for k, layer in enumerate(STORED):
        PIL.Image.fromarray(layer).convert("RGB" if suffix == "png" else "L").save(
            path / f"é {k}.{suffix}"
        )
    (path / "notes.txt").write_text("not a slice")


def hdf5(path):
    with load_h5py().File(path, "w") as file:
        file.create_dataset("scan/labels", data=STORED, compression="gzip").attrs[
            "element_size_um"
        ] = SPACING[::-1]
        file["angles"] = np.arange(3)


def vti(path, on_points):
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

    image, values, writer = vtkImageData(), numpy_to_vtk(STORED.ravel()), vtkXMLImageDataWriter()
    image.SetDimensions(*(n + 1 - on_points for n in STORED.shape[::-1]))
    image.SetSpacing(SPACING)
    values.SetName("labels")
    (image.GetPointData() if on_points else image.GetCellData()).AddArray(values)
    writer.SetInputData(image)
    writer.SetFileName(str(path))
    writer.Write()


def metaimage(path, compressed):
    header = (
        "NDims = 3\r\nDimSize = 3 4 11\r\nElementSpacing = 0.5 1 2\r\nElementType = MET_USHORT\r\n"
    )
    header += (
        f"BinaryDataByteOrderMSB = True\r\nCompressedData = {compressed}\r\nElementDataFile = "
    )
    data = STORED.astype(">u2").tobytes()
    if compressed:
        path.write_bytes((header + "LOCAL\r\n").encode() + zlib.compress(data))
    else:
        path.write_text(header + "a.bin")
        path.with_suffix(".bin").write_bytes(data)


def pages(path):
    first, *rest = map(PIL.Image.fromarray, STORED)
    first.save(path, save_all=True, append_images=rest, compression="tiff_deflate")


OME = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 1, "PhysicalSizeZ": 2}
NRRD = {"encoding": "raw", "spacings": SPACING}

# How to write each, and whether it records the spacing.
FORMATS = {
    "png slices": (lambda p: slices(p, "png"), False),
    "tif slices": (lambda p: slices(p, "tif"), False),
    "a.npz": (lambda p: np.savez_compressed(p, phase=STORED.astype(float)), False),
    "a.npy": (lambda p: np.save(p, STORED), False),
    "a.nrrd": (lambda p: nrrd.write(str(p), STORED.T, NRRD), True),
    "a.h5": (hdf5, True),
    "cells.vti": (lambda p: vti(p, False), True),
    "points.vti": (lambda p: vti(p, True), True),
    "a.mhd": (lambda p: metaimage(p, False), True),
    "a.mha": (lambda p: metaimage(p, True), True),
    "pages.tif": (pages, False),
    "imagej.tif": (
        lambda p: tifffile.imwrite(
            p, STORED, imagej=True, resolution=(2, 1), metadata={"spacing": 2, "axes": "ZYX"}
        ),
        True,
    ),
    "a.ome.tif": (
        lambda p: tifffile.imwrite(p, STORED, photometric="minisblack", metadata=OME),
        True,
    ),
}


def make(folder, name):
    if COMM.rank == 0:
        FORMATS[name][0](folder / name)
    COMM.Barrier()
    return folder / name


def stiffness(image):
    composite = let.Composite.from_labels(image, {0: RESIN, 200: GLASS})
    return let.UnitCell(image.grid((1, 2, 2)), composite).stiffness().voigt


@pytest.fixture
def stays_on_disk(monkeypatch):
    """Treat every image as a large one."""
    monkeypatch.setattr(on_disk, "_SMALL_IMAGE_BYTES", 0)


@pytest.mark.usefixtures("stays_on_disk")
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_one_result_with_its_own_spacing(folder, name):
    image = let.read_image(make(folder, name), voxel_size=None if FORMATS[name][1] else SPACING)
    np.testing.assert_array_equal(image.to_array(), STORED.T)
    assert tuple(image.voxel_size) == SPACING
    assert_close(stiffness(image), stiffness(let.Image(STORED, voxel_size=SPACING)), 1e-9)


@pytest.mark.serial
@pytest.mark.parametrize("name", [name for name in FORMATS if "." in name and name != "a.mhd"])
def test_a_file_that_breaks_off_is_refused_and_named(folder, name, capfd):
    path = make(folder, name)
    path.write_bytes(
        path.read_bytes()[
            : path.stat().st_size * 9 // 10 if "mha" in name else path.stat().st_size // 3
        ]
    )
    with pytest.raises(let.InputError, match=name):
        let.read_image(path).to_array()
    assert capfd.readouterr().err == ""


@pytest.mark.usefixtures("stays_on_disk")
@pytest.mark.parametrize("name", FORMATS)
def test_an_image_on_disk_can_be_broadcast_and_holds_no_file_open(folder, name, monkeypatch):
    make(folder, name)
    monkeypatch.chdir(folder)
    image = let.read_image(name, crop=[[1, 3], [0, 4], [2, 9]]) if COMM.rank == 0 else None
    monkeypatch.chdir(folder.parent)
    image = pickle.loads(COMM.bcast(pickle.dumps(image)))
    np.testing.assert_array_equal(image.to_array(), STORED[2:9, :, 1:].T)
    assert not [f for f in Path("/proc/self/fd").glob("*") if f.resolve().is_relative_to(folder)]


@pytest.mark.serial
@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.nrrd", "imagej.tif", "pages.tif"])
def test_a_small_image_outlives_its_file_and_a_large_one_notices_a_change(folder, name, request):
    path = make(folder, name)
    small = let.read_image(path)
    request.getfixturevalue("stays_on_disk")
    large, written = let.read_image(path), path.stat().st_mtime_ns
    path.write_bytes(bytes(path.stat().st_size))
    os.utime(path, ns=(written, written + 1_000_000_000))
    np.testing.assert_array_equal(small.to_array(), STORED.T)
    with pytest.raises(let.InputError, match=f"{name}: the file has changed since read_image"):
        large.to_array()


@pytest.mark.serial
@pytest.mark.parametrize("name", ["a.raw", "a.h5", "a.tif"])
def test_a_large_image_is_neither_read_whole_nor_copied_into_its_pickle(folder, name):
    voxels, path, h5py = np.zeros((40, 500, 500), np.uint8), folder / name, load_h5py()
    voxels[20:31, :4, :3] = STORED
    if name == "a.h5":
        with h5py.File(path, "w") as file:
            file["ms"] = voxels
    elif name == "a.tif":
        tifffile.imwrite(path, voxels, compression="lzw")
    else:
        voxels.tofile(path)
    options = {"shape": (500, 500, 40), "dtype": "u1", "crop": [[0, 3], [0, 4], [20, 31]]}
    tracemalloc.start()
    image = let.read_image(path, **options)
    np.testing.assert_array_equal(image.to_array(), STORED.T)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < voxels.nbytes / 2
    assert len(pickle.dumps(image)) < 10_000


@pytest.mark.serial
@pytest.mark.usefixtures("stays_on_disk")
@pytest.mark.parametrize("options", [{"mode": "r"}, {"mode": "r+"}, {"locking": False}])
def test_h5py_can_open_a_file_before_and_after_it_is_read(folder, options):
    path = make(folder, "a.h5")
    earlier = let.read_image(path)
    earlier.to_array()
    with load_h5py().File(path, **options) as file:
        np.testing.assert_array_equal(let.read_image(path).to_array(), STORED.T)
        pickled = pickle.dumps(let.Image(file["scan/labels"]))
    np.testing.assert_array_equal(pickle.loads(pickled).to_array(), STORED.T)


@pytest.mark.serial
def test_a_missing_slice_a_second_array_and_colours_are_refused(folder):
    (make(folder, "png slices") / "é 4.png").unlink()
    np.savez(folder / "two.npz", a=STORED, b=STORED[::-1])
    PIL.Image.fromarray(STORED).save(folder / "colour.png")
    for name, message in [
        ("png slices", "after é 3.png"),
        ("two.npz", "it holds a, b"),
        ("colour.png", "colour image"),
    ]:
        with pytest.raises(let.InputError, match=message):
            let.read_image(folder / name)
    np.testing.assert_array_equal(
        let.read_image(folder / "two.npz", dataset="b").to_array(), STORED[::-1].T
    )


@pytest.mark.serial
def test_a_header_too_large_for_memory_is_refused_at_once(folder):
    header = "DimSize = 90000 90000 90000\nElementType = MET_UCHAR\n"
    header += "CompressedData = True\nElementDataFile = LOCAL\n"
    (folder / "a.mha").write_text(header)
    with pytest.raises(let.InputError, match=r"90000×90000×90000 voxels needs about 1.46e\+06 GB"):
        let.read_image(folder / "a.mha")


def test_a_crop_is_the_cropped_array_in_its_place():
    image = let.Image(STORED, voxel_size=SPACING, crop=[[1, 3], [0, 4], [2, 9]])
    assert image.grid().origin == (0.5, 0, 4)
    assert_close(
        stiffness(image), stiffness(let.Image(STORED[2:9, :, 1:], voxel_size=SPACING)), 1e-9
    )
    with pytest.raises(let.InputError, match="3×4×11 image"):
        let.Image(STORED, crop=[[0, 4], [0, 4], [0, 4]])


def test_no_rank_reads_the_whole_volume():
    class Counting:
        shape, dtype, planes = (4, 4, 400), np.dtype("u1"), set()

        def __getitem__(self, box):
            self.planes.update(range(400)[box[2]])
            return np.zeros(self.shape, "u1")[box]

    image = let.Image(Counting())
    let.UnitCell(image.grid(4), let.Composite.from_labels(image, {0: RESIN}))
    assert len(Counting.planes) <= 400 / COMM.size + 20


@pytest.mark.parametrize("coarsen", [1, 3])
def test_grey_values_place_the_interface_inside_the_voxels(coarsen):
    def fraction(voxels, **options):
        image = let.Image(voxels, **options)
        composite = let.Composite.from_labels(image, {0: RESIN, 1: GLASS})
        return let.UnitCell(image.grid(coarsen), composite).fractions[GLASS]

    x = np.arange(24) + 0.5
    for width in (9.2, 9.7, 10.3):
        grey = np.broadcast_to(100 + 80 * erf((width / 2 - np.abs(x - 12)) / 2), (6, 6, 24))
        assert fraction(grey, threshold=100) * 24 == pytest.approx(width, abs=0.03)
        assert fraction(grey >= 100) * 24 == pytest.approx(10)
    sharp = np.broadcast_to(255 * (np.abs(x - 12) < 5), (6, 24)).astype(np.uint8)
    assert fraction(sharp, threshold=127.5) * 24 == pytest.approx(10)
