"""HDF5, VTK, MetaImage, NRRD and NumPy files as their programs lay them out."""

import gzip
import json
import zlib

import nrrd
import numpy as np
import pytest

import dolfinx_let as let
from dolfinx_let._hdf5 import load_h5py

pytestmark = pytest.mark.serial

STORED = np.random.default_rng(0).integers(0, 3, (4, 5, 6)).astype(np.uint8)
SPACING, ORIGIN = (0.5, 1, 2), (10, 20, 30)
h5py = load_h5py()


def assert_reads(path, stored=STORED, **options):
    image = let.read_image(path, **options)
    assert image.shape == stored.shape[::-1]
    np.testing.assert_array_equal(image.to_array().T, stored)
    return tuple(image.voxel_size), tuple(image.origin)


def assert_refused(path, message, **options):
    with pytest.raises(let.InputError, match=message):
        let.read_image(path, **options)


def hdf5(folder, voxels, **attributes):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("ms", data=voxels).attrs.update(attributes)
    return folder / "a.h5"


def test_an_axis_of_length_one_is_dropped_and_components_are_refused(folder):
    for voxels in (STORED[..., None], STORED[None, ..., None], np.asfortranarray(STORED[None])):
        np.save(folder / "a.npy", voxels)
        np.savez(folder / "a.npz", voxels)
        for path in (folder / "a.npy", folder / "a.npz", hdf5(folder, voxels)):
            assert_reads(path)
    np.testing.assert_array_equal(let.Image(STORED[..., None]).to_array(), STORED.T)
    for shape in ((4, 5, 6, 3), (1, 5, 6, 3), (2, 4, 5, 6)):
        assert_refused(hdf5(folder, np.zeros(shape)), "channels, components or time steps")


@pytest.mark.parametrize("text", [str, np.bytes_, str.upper, lambda s: [s]])
def test_the_permute_order_of_fans_is_honoured(folder, text):
    assert_reads(hdf5(folder, STORED.T, permute_order=text("xyz")))
    assert_reads(hdf5(folder, STORED.T, permute_order=text("xyz")), axes="xyz")
    assert_reads(hdf5(folder, STORED[..., None], permute_order=text("zyx")))
    assert_refused(hdf5(folder, np.zeros((1, 4, 5, 6)), permute_order=text("zyx")), "6 channels")
    assert_refused(hdf5(folder, STORED, permute_order=text("abc")), "permute_order is 'abc'")
    assert_reads(folder / "a.h5", axes="zyx")


def test_labelled_hdf5_axes_are_honoured(folder):
    def tags(keys):
        return json.dumps({"axes": [{"key": key} for key in keys]})

    assert_reads(hdf5(folder, STORED.T[None, ..., None], axistags=tags("txyzc")))
    assert_refused(hdf5(folder, STORED, axistags=tags("yxc")), "6 channels")
    assert_refused(hdf5(folder, STORED, DIMENSION_LABELS=["time", "y", "x"]), "4 time steps")
    assert_refused(hdf5(folder, STORED[..., :3], IMAGE_SUBCLASS="IMAGE_TRUECOLOR"), "3 colours")


@pytest.mark.parametrize("version", ["6", "NX"])
def test_dream3d_gives_its_geometry_along_x_y_and_z(folder, version):
    path, geometry = folder / "a.dream3d", {"SPACING": SPACING, "ORIGIN": ORIGIN}
    with h5py.File(path, "w") as file:
        group = file.create_group("Data/Volume")
        for key, value in geometry.items():
            if version == "6":
                group[f"_SIMPL_GEOMETRY/{key}"] = np.float32(value)
            else:
                group.attrs[f"_{key}"] = np.float32(value)
        group["Cells/FeatureIds"] = STORED[..., None].astype(np.int32)
        group["Grains/Phases"] = np.ones((3, 1))
        group["Grains/Phases"].attrs["ComponentDimensions"] = [1]
        file["link"] = h5py.SoftLink("/Data/Volume/Cells/FeatureIds")
    assert assert_reads(path) == assert_reads(path, dataset="link") == (SPACING, ORIGIN)
    with h5py.File(path, "a") as file:
        file["Data/Volume/Cells/EulerAngles"] = np.zeros((4, 5, 6, 3))
    assert_refused(path, "it holds Data/Volume/Cells/EulerAngles, Data/Volume/Cells/FeatureIds$")
    assert_refused(path, "did you mean 'Data/Volume/Cells/FeatureIds'", dataset="FeatureIds")
    assert_refused(path, "3 channels", dataset="Data/Volume/Cells/EulerAngles")
    assert_refused(path, "table of grains", dataset="Data/Volume/Grains/Phases")


def test_itk_and_vtkhdf_give_their_geometry(folder):
    with h5py.File(folder / "a.hdf", "w") as file:
        group = file.create_group("ITKImage/0")
        group.update(VoxelData=STORED, Spacing=SPACING, Origin=ORIGIN, Directions=np.eye(3))
        file["VTKHDF/CellData/phase"] = STORED
        file["VTKHDF"].attrs.update(Spacing=SPACING, Origin=ORIGIN)
    place = assert_reads(folder / "a.hdf", dataset="ITKImage/0/VoxelData")
    assert place == (SPACING, (9.75, 19.5, 29))
    assert assert_reads(folder / "a.hdf", dataset="VTKHDF/CellData/phase") == (SPACING, ORIGIN)


def test_linked_datasets_are_read_and_broken_links_are_named(folder):
    source, path = hdf5(folder, STORED), folder / "links.h5"
    with h5py.File(path, "w") as file:
        file["outside"] = h5py.ExternalLink("a.h5", "/ms")
    assert_reads(path)
    with h5py.File(path, "a") as file:
        file["a/ms"] = STORED
        file.update({"b/ms": file["a/ms"], "c": h5py.SoftLink("/a"), "a/loop": file["a"]})
        file["a/near"] = h5py.SoftLink("ms")
    for name in (None, "b/ms", "/c/ms", "a/near", "outside"):
        assert_reads(path, dataset=name)
    with h5py.File(path, "a") as file:
        layout = h5py.VirtualLayout(STORED.shape, STORED.dtype)
        layout[:] = h5py.VirtualSource("a.h5", "ms", STORED.shape)
        file.create_virtual_dataset("virtual", layout)
    assert_reads(path, dataset="virtual")
    source.unlink()
    assert_refused(path, "a link to a.h5:/ms", dataset="outside")
    assert_refused(path, r"a\.h5 does not exist", dataset="virtual")


def vtk_image(path, arrays, *, on_points=False, binary=True, direction=None):
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter
    from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

    image = vtkImageData()
    image.SetDimensions(*(n + 1 - on_points for n in STORED.shape[::-1]))
    image.SetSpacing(SPACING)
    image.SetOrigin(ORIGIN)
    image.SetDirectionMatrix(direction or np.eye(3).ravel())
    data = image.GetPointData() if on_points else image.GetCellData()
    for name, voxels in arrays.items():
        values = numpy_to_vtk(voxels.reshape(STORED.size, -1), deep=True)
        values.SetName(name)
        (data.AddArray if data.GetScalars() else data.SetScalars)(values)
    writer = vtkXMLImageDataWriter() if path.suffix == ".vti" else vtkStructuredPointsWriter()
    if path.suffix == ".vtk":
        writer.SetFileType(1 + binary)
    writer.SetInputData(image)
    writer.SetFileName(str(path))
    writer.Write()
    return path


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
def test_legacy_vtk_is_read_with_its_place(folder, binary, dtype):
    path, arrays = folder / "a.vtk", {"phase": STORED.astype(dtype)}
    assert assert_reads(vtk_image(path, arrays, binary=binary)) == (SPACING, ORIGIN)
    vtk_image(path, arrays, on_points=True, binary=binary)
    assert assert_reads(path) == (SPACING, (9.75, 19.5, 29))
    path.write_bytes(path.read_bytes()[:-40])
    assert_refused(path, r"a\.vtk")


@pytest.mark.parametrize("name", ["a.vtk", "a.vti"])
def test_vtk_arrays_are_chosen_by_name_and_components_are_refused(folder, name):
    vectors = np.random.default_rng(1).random((*STORED.shape, 3))
    path = vtk_image(folder / name, {"a": STORED + 1, "b": STORED, "v": vectors})
    assert_refused(path, "it holds a, b$")
    assert_refused(path, "3 components", dataset="v")
    assert_reads(path, dataset="b")
    assert_refused(vtk_image(path, {"v": vectors}), "3 components")
    assert_reads(vtk_image(path, {"a": STORED, "vtkValidPointMask": STORED * 0 + 1}))


def test_the_direction_matrix_of_vtk_is_said(folder):
    path = vtk_image(folder / "a.vti", {"a": STORED}, direction=(0, -1, 0, 1, 0, 0, 0, 0, 1))
    with pytest.warns(UserWarning, match=r"directions \(0, 1, 0\), \(-1, 0, 0\), \(0, 0, 1\)"):
        assert_reads(path)


def test_a_legacy_grid_is_an_image_only_if_it_is_even(folder):
    path, start = folder / "a.vtk", "# vtk DataFile Version 2.0\ngrid\nASCII\nDATASET "
    grid = start + "RECTILINEAR_GRID\nDIMENSIONS 3 2 2\nX_COORDINATES 3 float\n1 1.5 2\n"
    grid += "Y_COORDINATES 2 float\n0 1\nZ_COORDINATES 2 float\n0 2\n"
    grid += "CELL_DATA 2\nSCALARS id int 1\nLOOKUP_TABLE default\n7 8\n"
    path.write_text(grid)
    assert assert_reads(path, np.array([[[7, 8]]])) == (SPACING, (1, 0, 0))
    path.write_text(grid.replace("1.5", "1.2"))
    assert_refused(path, "unevenly spaced")
    path.write_text(start + "UNSTRUCTURED_GRID\nPOINTS 0 float\n")
    assert_refused(path, "UNSTRUCTURED_GRID, which is not supported; resample")


def metaimage(folder, lines, sizes="6 5 4"):
    (folder / "a.mhd").write_text(f"DimSize = {sizes}\nElementType = MET_USHORT\n{lines}\n")
    return folder / "a.mhd"


@pytest.mark.parametrize("key", ["BinaryDataByteOrderMSB", "ElementByteOrderMSB"])
def test_every_spelling_of_the_byte_order_of_metaimage(folder, key):
    for order, spellings in ((">", "True true TRUE T t 1"), ("<", "False false F 0")):
        STORED.astype(order + "u2").tofile(folder / "a.raw")
        for value in spellings.split():
            assert_reads(metaimage(folder, f"{key} = {value}\nElementDataFile = a.raw"))
    assert_refused(metaimage(folder, f"{key} = big\nElementDataFile = a.raw"), "True or False")


@pytest.mark.parametrize("compress", [bytes, zlib.compress])
def test_metaimage_slices_in_a_list_or_a_pattern(folder, compress):
    for k, layer in enumerate(STORED.astype("<u2")):
        (folder / f"s {k + 1:02}.raw").write_bytes(b"head" + compress(layer.tobytes()))
    start = f"CompressedData = {compress is not bytes}\nHeaderSize = 4\nElementDataFile = "
    names = "".join(f"\ns 0{k}.raw" for k in range(1, 5))
    for entry in ("LIST" + names, "LIST 2D" + names, "s %02d.raw 1 4 1", "s %02d.raw"):
        assert_reads(metaimage(folder, start + entry))
    assert_reads(metaimage(folder, start + "s %02d.raw 4 1 -1"), STORED[::-1])
    assert_refused(metaimage(folder, start + "s %02d.raw 1 3 1"), "3 data files for 4 slices")
    assert_refused(metaimage(folder, start + "s %02d.raw 2 5 1"), r"s 05\.raw does not exist")


def test_metaimage_as_text_and_with_further_axes(folder):
    text = "BinaryData = False\nElementDataFile = LOCAL\n" + " ".join(map(str, STORED.ravel()))
    assert_reads(metaimage(folder, text))
    assert_reads(metaimage(folder, text, "6 5 4 1"))
    assert_refused(metaimage(folder, text, "6 5 2 2"), "2 time steps")
    assert_refused(metaimage(folder, "ElementNumberOfChannels = 4\n" + text, "6 5"), "4 channels")


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
def test_nrrd_in_every_encoding(folder, name, encoding):
    voxels = STORED.T.astype(">i2")
    nrrd.write(str(folder / name), voxels, {"encoding": encoding, "spacings": SPACING})
    assert assert_reads(folder / name) == (SPACING, (0, 0, 0))


def test_nrrd_with_a_list_of_slices_and_bytes_to_skip(folder):
    for k, layer in enumerate(STORED):
        (folder / f"{k}.gz").write_bytes(b"title\n" + gzip.compress(b"ab" + layer.tobytes()))
    header = "NRRD0004\ntype: uchar\ndimension: 3\nsizes: 6 5 4\nencoding: gz\nline skip: 1\n"
    for rest in ("2\ndata file: LIST\n0.gz\n1.gz\n2.gz\n3.gz\n", "-1\ndata file: %d.gz 0 3 1\n"):
        (folder / "a.nhdr").write_text(f"{header}byte skip: {rest}")
        assert_reads(folder / "a.nhdr")


def test_nrrd_axes_that_are_not_space_are_refused(folder):
    path, directions = folder / "a.nrrd", np.array([[np.nan] * 3, *np.diag(SPACING)])
    nrrd.write(str(path), STORED.T, {"kinds": ["vector", "domain", "domain"]})
    assert_refused(path, "6 channels")
    nrrd.write(str(path), STORED.T, {"kinds": ["domain", "domain", "time"]})
    assert_refused(path, "4 time steps")
    nrrd.write(str(path), np.stack([STORED.T] * 2), {"space directions": directions})
    assert_refused(path, "2 channels of 6×5×4")
    nrrd.write(str(path), STORED.T[None], {"space directions": directions})
    assert assert_reads(path)[0] == SPACING
