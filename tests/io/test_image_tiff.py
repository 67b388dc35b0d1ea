"""TIFF files and folders of slices: only slices become z."""

import numpy as np
import PIL.Image
import pytest
import tifffile

import dolfinx_let as let

pytestmark = pytest.mark.serial

STORED = np.random.default_rng(0).integers(0, 3, (5, 6, 7)).astype(np.uint8) * 100
COLOURS = np.moveaxis(STORED[:3], 0, -1)

compressed_or_not = pytest.mark.parametrize("compression", [None, "lzw"])


@pytest.fixture
def path(folder):
    return folder / "a.tif"


def assert_reads(path, stored, **options):
    np.testing.assert_array_equal(let.read_image(path, **options).to_array().T, stored, strict=True)


def assert_refused(path, message, **options):
    with pytest.raises(let.InputError, match=message):
        let.read_image(path, **options)


def save_with_pillow(path, layers, **options):
    first, *rest = map(PIL.Image.fromarray, layers)
    first.save(path, save_all=True, append_images=rest, **options)


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits", "tiff_adobe_deflate", "group4"])
def test_the_usual_compressions_are_read(path, compression):
    stored = STORED > 0 if compression == "group4" else STORED
    save_with_pillow(path, stored, compression=compression)
    assert_reads(path, stored)


def test_jpeg_compression_is_read_only_as_grey_values(path):
    stored = np.full((2, 8, 8), 200, np.uint8)
    save_with_pillow(path, stored, compression="jpeg")
    assert_refused(path, "JPEG, which alters labels; give a threshold")
    assert_reads(path, stored, threshold=100)


@compressed_or_not
@pytest.mark.parametrize("kind", [{"imagej": True}, {"ome": True}, {}])
@pytest.mark.parametrize(("letter", "meaning"), [("C", "channels"), ("T", "time steps")])
def test_channels_and_times_become_z_only_if_the_user_says_so(
    path, compression, kind, letter, meaning
):
    options = kind | {"compression": compression, "photometric": "minisblack"}
    tifffile.imwrite(path, STORED[:2], metadata={"axes": letter + "YX"}, **options)
    assert_refused(path, f'2 {meaning} of 7×6 voxels.*axes = "zyx"')
    assert_reads(path, STORED[:2], axes="zyx")

    axes = "ZCYX" if letter == "C" else "TZYX"
    both = np.stack([STORED, STORED], axes.index(letter))
    tifffile.imwrite(path, both, metadata={"axes": axes}, **options)
    assert_refused(path, f"2 {meaning} of 7×6×5 voxels")
    assert_refused(path, f"2 {meaning} of 7×6×5 voxels", axes="zyx")


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_stack_that_tifffile_calls_channels_by_default_is_read_with_a_warning(path, kind):
    tifffile.imwrite(path, STORED, **{kind: True})
    with pytest.warns(UserWarning, match="5 channels are assumed to be slices"):
        assert_reads(path, STORED)


@compressed_or_not
def test_a_plain_array_keeps_its_shape(path, compression):
    for stored in (STORED[:1], STORED[..., :1], STORED[0]):
        tifffile.imwrite(path, stored, compression=compression)
        assert_reads(path, stored)
    for stored in (STORED[..., None], STORED[None]):
        tifffile.imwrite(path, stored, compression=compression)
        assert_reads(path, STORED)
    tifffile.imwrite(path, STORED.T, compression=compression, metadata={"axes": "XYZ"})
    assert_reads(path, STORED)
    tifffile.imwrite(path, np.stack([STORED, STORED]), compression=compression)
    assert_refused(path, r"shape \(2, 5, 6, 7\)")


@compressed_or_not
def test_an_array_saved_as_one_page_of_colours_is_told_from_a_colour_image(path, compression):
    options = {"photometric": "rgb", "compression": compression}
    for stored in (STORED[:3], STORED[:4]):
        tifffile.imwrite(path, stored, planarconfig="separate", **options)
        assert_reads(path, stored)
    for stored in (COLOURS // 100, COLOURS.astype(np.int32)):
        tifffile.imwrite(path, stored, **options)
        assert_reads(path, stored)
    tifffile.imwrite(path, np.tile(COLOURS // 100, (9, 9, 1)), **options)
    with pytest.warns(UserWarning, match="saved as a colour image"):
        assert let.read_image(path).shape == (3, 63, 54)

    tifffile.imwrite(path, COLOURS, **options)
    assert_refused(path, "colour image")
    assert_reads(path, COLOURS, axes="zyx")
    for metadata in (None, {"axes": "SYX"}, {"axes": "CYX"}):
        tifffile.imwrite(path, STORED[:3], planarconfig="separate", metadata=metadata, **options)
        assert_refused(path, "colour image")
    save_with_pillow(path, [COLOURS, COLOURS])
    assert_refused(path, "colour image")


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"imagej": True, "truncate": True}])
def test_equal_colours_are_grey(path, options):
    colours = np.repeat(STORED[..., None], 3, -1)
    tifffile.imwrite(path, colours, photometric="rgb", metadata={"axes": "ZYXS"}, **options)
    assert_reads(path, STORED)
    tifffile.imwrite(path, colours[0], photometric="rgb", **options)
    assert_reads(path, STORED[0])


def test_a_second_sample_is_opacity_or_else_a_channel(path):
    PIL.Image.fromarray(COLOURS[..., :2].copy()).save(path)
    assert_reads(path, STORED[0])
    tifffile.imwrite(
        path, COLOURS[..., :2], photometric="minisblack", planarconfig="contig", metadata=None
    )
    assert_refused(path, "colour image")


@compressed_or_not
@pytest.mark.parametrize("ome", [False, True])
def test_a_second_series_is_chosen_by_name_or_number(path, compression, ome):
    with tifffile.TiffWriter(path, ome=ome) as file:
        for size, name in ((1, "grey"), (2, "mask")):
            metadata = {"axes": "ZYX", "Name" if ome else "name": name}
            metadata |= {f"PhysicalSize{axis}": size for axis in "XYZ"}
            file.write(STORED + size, compression=compression, metadata=metadata)
    assert_refused(path, "dataset must name one; it holds grey, mask")
    assert_refused(path, "it holds grey, mask", axes="zyx")
    assert_reads(path, STORED + 2, dataset="mask")
    assert_reads(path, STORED + 1, dataset=0)
    assert (let.read_image(path, dataset="1").voxel_size == 1 + ome).all()


def test_slices_that_were_written_one_at_a_time_are_one_stack(path):
    for k, layer in enumerate(STORED):
        tifffile.imwrite(path, layer, append=True)
        if k == 1:
            assert_refused(path, 'it holds 0, 1. If they are slices, give axes = "zyx"')
    assert_reads(path, STORED)
    with tifffile.TiffWriter(path) as file:
        for k, layer in enumerate(STORED):
            file.write(layer, photometric=["minisblack", "miniswhite"][k % 2], metadata=None)
    assert_reads(path, STORED)


@compressed_or_not
@pytest.mark.parametrize("metadata", [None, {}])
def test_thumbnails_and_pyramids_are_passed_over(path, compression, metadata):
    options = {"compression": compression, "metadata": metadata}
    with tifffile.TiffWriter(path) as file:
        file.write(STORED[0, :2, :2], subfiletype=1, **options)
        file.write(STORED, **options)
    assert_reads(path, STORED)
    with tifffile.TiffWriter(path) as file:
        file.write(STORED, subifds=1, **options)
        file.write(STORED[:, ::3, ::3], subfiletype=1, **options)
    assert_reads(path, STORED)


def test_an_imagej_stack_with_one_page_that_breaks_off_is_not_its_first_slice(path):
    tifffile.imwrite(path, STORED, imagej=True, truncate=True, metadata={"axes": "ZYX"})
    assert_reads(path, STORED)
    path.write_bytes(path.read_bytes()[:-50])
    assert_refused(path, "too short")


def test_channels_do_not_become_slices_when_their_metadata_are_lost(path):
    tifffile.imwrite(path, STORED[:2], ome=True, metadata={"axes": "CYX"})
    content = path.read_bytes()
    path.write_bytes(content[:-20])
    assert_refused(path, "damaged or too short")
    path.write_bytes(content.replace(b"<Image ", b"<Other ").replace(b"</Image>", b"</Other>"))
    with pytest.warns(UserWarning, match="metadata do not describe its pages"):
        assert_reads(path, STORED[:2], voxel_size=1)


def test_a_png_keeps_16_bit_colours_and_is_no_animation(folder):
    from imagecodecs import png_encode

    stored = STORED[0].astype(np.uint16)
    (folder / "a.png").write_bytes(png_encode(np.repeat(stored[..., None], 3, -1)))
    assert_reads(folder / "a.png", stored)
    save_with_pillow(folder / "a.png", STORED)
    assert_refused(folder / "a.png", "animation of 5 frames")


def save_slices(folder, pattern, layers=STORED):
    for k, layer in enumerate(layers):
        tifffile.imwrite(folder / pattern.format(k + 8), layer, compression="lzw")


def test_a_folder_is_ordered_by_the_number_that_changes(folder):
    save_slices(folder, "scan2_z{}_c0.tif")
    assert_reads(folder, STORED)
    save_slices(folder, "preview{}.tif", STORED[:2])
    assert_refused(folder, "several series of slices: preview#, scan#_z#_c#; dataset")
    assert_reads(folder, STORED, dataset="scan#_z#_c#")
    save_slices(folder, "scan2_z{}_c1.tif")
    assert_refused(folder, "every slice of one channel", dataset="scan#_z#_c#")


def test_a_folder_of_channels_is_not_slices_in_silence(folder):
    save_slices(folder, "scan_ch{}.tif")
    with pytest.warns(UserWarning, match="seem to count channels or times"):
        assert_reads(folder, STORED)


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (STORED, "this is a stack"),
        (STORED[0, 1:], "7×5 pixels, not 7×6"),
        (STORED[0].astype(np.uint16) * 3, "holds uint16, and the first uint8"),
    ],
)
def test_a_slice_that_does_not_fit_is_named(folder, odd, message):
    save_slices(folder, "s{}.tif", [STORED[0], odd])
    assert_refused(folder, f"s9.tif.*{message}")
