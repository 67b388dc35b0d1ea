import io

import numpy as np
import pytest
import tifffile
from support import GLASS, RESIN, assert_close, write

import dolfinx_let as let

# Indexed by x, y and z, with no symmetry.
LABELS = (np.random.default_rng(5).random((3, 4, 5)) < 0.4).astype(np.uint8)
SPACING = (0.5, 1.0, 2.0)


def saved(save, array, **options):
    buffer = io.BytesIO()
    save(buffer, array, **options)
    return buffer.getvalue()


def stiffness(image):
    composite = let.Composite.from_labels(image, {0: RESIN, 1: GLASS})
    return let.UnitCell(image.grid(), composite).stiffness().voigt


@pytest.mark.parametrize("axes", ["zyx", "xyz", "yzx"])
@pytest.mark.parametrize("name", ["a.raw", "a.npy", "a.TIF"])
def test_every_format_and_axis_order_gives_one_result(folder, name, axes):
    stored = LABELS.transpose(["xyz".index(axis) for axis in axes])
    content = {
        "a.raw": stored.astype(">u2").tobytes(),
        "a.npy": saved(np.save, stored),
        "a.TIF": saved(tifffile.imwrite, stored, photometric="minisblack"),
    }[name]
    header = {"shape": (3, 4, 5), "dtype": ">u2"} if name == "a.raw" else {}
    image = let.read_image(write(folder / name, content), axes=axes, voxel_size=SPACING, **header)
    np.testing.assert_array_equal(image.to_array(), LABELS)
    assert image.grid().size == (1.5, 4, 10)
    assert_close(stiffness(image), stiffness(let.Image(LABELS.T, voxel_size=SPACING)), 1e-12)


RAW = {"shape": (3, 4, 5), "dtype": "uint8"}


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.raw", None, RAW, r"a\.raw does not exist"),
        ("a.raw", bytes(59), RAW, "too short: it has 59 bytes, but 3×4×5 voxels of uint8 take 60"),
        ("a.raw", bytes(120), RAW, "too long"),
        ("a.raw", bytes(60), {}, "needs shape and dtype"),
        ("a.raw", bytes(60), RAW | {"dtype": "O"}, "number type"),
        ("a.raw", bytes(60), RAW | {"axes": "xxz"}, "axes must be"),
        ("a.npy", saved(np.save, LABELS)[:-5], {}, "too short"),
        ("a.npy", saved(np.save, np.array([{}, {}])), {}, r"a\.npy.*objects"),
        ("a.npy", saved(np.save, np.zeros(4)), {}, "2D or 3D"),
        ("a.tif", b"not an image", {}, r"cannot read the image file .*a\.tif"),
        ("a.tif", saved(tifffile.imwrite, LABELS, photometric="minisblack")[:280], {}, r"a\.tif"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_image_file_is_refused_with_the_cause(folder, name, content, options, message):
    if content is not None:
        write(folder / name, content)
    with pytest.raises(let.InputError, match=message):
        let.read_image(folder / name, **options)
