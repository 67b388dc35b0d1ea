"""A file of a known format is never taken for raw voxels, nor raw voxels for such a file."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
import tifffile

import dolfinx_let as let

pytestmark = pytest.mark.serial

STORED = np.random.default_rng(0).integers(0, 3, (7, 8, 9)).astype(np.uint8)
RAW = {"shape": (9, 8, 7), "dtype": "uint8"}

# Each format's suffix, and the start of its files.
FOREIGN = {
    "NIfTI": (".nii", bytes(344) + b"n+1\0"),
    "DICOM": (".dcm", bytes(128) + b"DICM"),
    "MRC": (".mrc", bytes(208) + b"MAP "),
    "Amira": (".am", b"# AmiraMesh BINARY-LITTLE-ENDIAN 2.1"),
    "JPEG": (".JPG", b"\xff\xd8\xff\xe0\0\x10JFIF"),
    "CZI": (".czi", b"ZISRAWFILE"),
    "MATLAB": (".mat", b"MATLAB 5.0 MAT-file"),
    "NetCDF": (".nc", b"CDF\x01"),
    "VTU": (".vtu", b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid">'),
    "zip": (".zip", b"PK\x03\x04"),
    "Git LFS": (".tif", b"version https://git-lfs.github.com/spec/v1"),
}


def read(path, content, **options):
    path.write_bytes(content)
    return let.read_image(path, **options).to_array().T


@pytest.mark.parametrize("name", FOREIGN)
def test_a_format_that_is_not_read_is_named_by_its_suffix_or_its_start(folder, name):
    suffix, start = FOREIGN[name]
    for file, content in [
        (f"a{suffix}", start.ljust(STORED.size)),
        (f"a{suffix}.gz", gzip.compress(start.ljust(STORED.size))),
        ("a.raw", start + STORED.tobytes()),
    ]:
        for options in ({}, RAW):
            with pytest.raises(let.InputError, match=f"{name}.* format, which is not supported; "):
                read(folder / file, content, **options)


@pytest.mark.parametrize("name", ["a.raw", "a", "a.img", "a.rec", "a.mat"])
@pytest.mark.parametrize("start", [b"", b"BM", b"II*\0", b"\x1f\x8b\x08", b"\xff\xd8\xff", b"P5 1"])
def test_raw_voxels_of_the_right_length_may_start_like_another_format(folder, name, start):
    content = start + bytes(8) + STORED.tobytes()[len(start) + 8 :]
    assert read(folder / name, content, **RAW).tobytes() == content


@pytest.mark.parametrize(
    ("name", "compress"),
    [
        ("a.raw.gz", gzip.compress),
        ("a.raw", gzip.compress),
        ("a.gz", lambda data: gzip.compress(data[:9]) + gzip.compress(data[9:])),
        ("a.raw.bz2", bz2.compress),
        ("a.raw.xz", lzma.compress),
    ],
)
def test_compressed_raw_voxels_are_read_and_their_length_is_checked(folder, name, compress):
    path, data = folder / name, b"\xff\xd8\xff" + STORED.tobytes()[3:]
    assert read(path, compress(data), **RAW).tobytes() == data
    data = STORED.tobytes()
    for content, options, message in [
        (compress(data), {}, "needs shape and dtype"),
        (compress(data[1:]), RAW, "take 504 bytes, but the decompressed data have 503"),
        (compress(data * 2), RAW, "have more"),
        (compress(data)[:-9], RAW, "ended before"),
    ]:
        with pytest.raises(let.InputError, match=message):
            read(path, content, **options)


def test_a_readable_format_is_found_under_another_name_and_must_agree_with_the_user(folder):
    tifffile.imwrite(folder / "a.tif", STORED)
    content = (folder / "a.tif").read_bytes()
    for name in ("a.tif", "a.dat", "a.png"):
        for options in ({}, RAW):
            np.testing.assert_array_equal(read(folder / name, content, **options), STORED)
        for wrong in ({"shape": (7, 8, 9)}, {"dtype": "u2"}):
            with pytest.raises(let.InputError, match="header, which names 9×8×7 voxels of uint8"):
                read(folder / name, content, **RAW | wrong)
    with pytest.raises(let.InputError, match="TIFF file, compressed with gzip; unpack"):
        read(folder / "a.tif.gz", gzip.compress(content), **RAW)


@pytest.mark.parametrize(
    ("file", "content", "name"),
    [("zarr.json", b"{}", "Zarr"), ("1.jpg", b"", "JPEG"), ("IM1", FOREIGN["DICOM"][1], "DICOM")],
)
def test_a_folder_of_another_format_is_named(folder, file, content, name):
    (folder / file).write_bytes(content)
    with pytest.raises(let.InputError, match=name):
        let.read_image(folder)
