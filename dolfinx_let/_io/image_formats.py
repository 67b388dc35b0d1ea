"""One reader for each image format. Where the format allows, the voxels stay on disk."""

import logging
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from functools import lru_cache
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx_let._arrays import choice
from dolfinx_let._errors import InputError
from dolfinx_let._hdf5 import load_h5py
from dolfinx_let._io.files import decode, reading
from dolfinx_let._io.vtk import vtk_errors
from dolfinx_let._limits import require_memory


class Stored(NamedTuple):
    """Voxels that can be sliced like an array, and what the file says of their place in space.

    The spacing is in the order of the array's axes, and the origin along x, y and z.
    """

    voxels: Any
    spacing: Sequence[float] | None = None
    origin: Sequence[float] | None = None


def _require_room(shape: Sequence[int], itemsize: int) -> None:
    what = f"an image of {'×'.join(map(str, shape))} voxels"
    require_memory(what, 2.0 * prod(map(float, shape)) * itemsize)


def _one_of(names: list[str], wanted: Any) -> str:
    if wanted is not None:
        return choice("dataset", str(wanted).strip("/"), names)
    if len(names) != 1:
        listed = ", ".join(names) or "none"
        raise InputError(f"it must hold one image, or dataset must name one; it holds {listed}")
    return names[0]


def mapped(path: Path, dtype: np.dtype, shape: Sequence[int], offset: int = 0) -> np.ndarray:
    """Map raw voxels that fill a file from ``offset`` on."""
    found, wanted = path.stat().st_size - offset, prod(shape) * dtype.itemsize
    if found != wanted:
        raise InputError(
            f"the file is too {'short' if found < wanted else 'long'}: it has {found} bytes, but "
            f"{'×'.join(map(str, reversed(shape)))} voxels of {dtype} take {wanted}"
        )
    return np.memmap(path, dtype, "r", offset, tuple(shape))


class _Slices:
    """A stack of 2D images, of which only those asked for are decoded."""

    def __init__(self, path: Path, count: int, read: Callable[[int], np.ndarray]) -> None:
        first = read(0)
        self.shape, self.dtype, self._path = (count, *first.shape), first.dtype, path
        self._read = lru_cache(maxsize=max(1, (1 << 27) // first.nbytes))(read)

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        layers = []
        with reading(self._path, "image"):
            for k in range(self.shape[0])[box[0]]:
                if (layer := self._read(k)).shape != self.shape[1:]:
                    raise InputError(
                        f"slice {k + 1} has {layer.shape} pixels, not {self.shape[1:]}"
                    )
                layers.append(layer[box[1:]])
        return np.array(layers)


def _grey(pixels: np.ndarray) -> np.ndarray:
    """Return the one channel of an image, which may be saved as equal colours or with alpha."""
    if pixels.ndim == 2:
        return pixels
    if pixels.shape[2] > 2 and (pixels[..., :3] != pixels[..., :1]).any():
        raise InputError("this is a colour image; save it as grey values or with a palette")
    return pixels[..., 0]


def _npy(path: Path, dataset: Any) -> Stored:
    try:
        return Stored(np.lib.format.open_memmap(path, "r"))
    except ValueError as error:
        if "mmap length" in str(error):
            raise InputError("the file is too short for the array that its header names") from None
        raise


def _npz(path: Path, dataset: Any) -> Stored:
    with zipfile.ZipFile(path) as archive:
        name = _one_of([n.removesuffix(".npy") for n in archive.namelist()], dataset) + ".npy"
        with archive.open(name) as file:
            old = np.lib.format.read_magic(file) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = header(file)
            _require_room(shape, dtype.itemsize)
            file.seek(0)
            return Stored(np.lib.format.read_array(file, allow_pickle=False))


def _hdf5(path: Path, dataset: Any) -> Stored:
    h5py = load_h5py()
    file, names = h5py.File(path, "r", locking=False), []
    file.visititems(lambda n, item: names.append(n) if getattr(item, "ndim", 0) > 1 else None)
    voxels = file[_one_of(names, dataset)]
    return Stored(voxels, voxels.attrs.get("element_size_um"))


def _tiff_spacing(file: Any, dim: int) -> list[float] | None:
    """Return the spacing that OME or ImageJ recorded. A plain resolution is only for printing."""
    if file.is_ome:
        found = [re.search(f'PhysicalSize{a}="([^"]+)"', file.ome_metadata) for a in "ZYX"[-dim:]]
        return [float(match[1]) for match in found if match] if all(found) else None
    if file.is_imagej and file.imagej_metadata.keys() & {"unit", "spacing"}:
        x, y = file.pages.first.resolution
        return [file.imagej_metadata.get("spacing", 1.0), 1 / y, 1 / x][-dim:]
    return None


def _tiff(path: Path, dataset: Any) -> Stored:
    import tifffile

    # tifffile only logs that a file breaks off, and goes on with the pages before.
    complaints: list[logging.LogRecord] = []
    logger: Any = tifffile.logger()
    note = complaints.append
    logger.addFilter(note)
    try:
        with tifffile.TiffFile(path) as file:
            first, count, series = file.pages.first, len(file.pages), file.series[0]
            whole, shaped = len(file.series) == 1, file.is_shaped
            spacing = _tiff_spacing(file, 2 + (count > 1 or series.ndim > first.ndim))
            offset, order = series.dataoffset, file.byteorder
    finally:
        logger.removeFilter(note)
    if broken := [record for record in complaints if record.levelno >= logging.ERROR]:
        raise InputError(f"the file is damaged or too short: {broken[0].getMessage()}")
    _require_room(first.shape, series.dtype.itemsize)
    if whole and first.samplesperpixel == 1 and offset is not None:
        if path.stat().st_size < offset + series.nbytes:
            raise InputError("the file is too short for the image that its header names")
        dtype = series.dtype.newbyteorder(order)
        return Stored(np.memmap(path, dtype, "r", offset, series.shape), spacing)
    if count == 1:
        # tifffile saves an array with three or four layers as one page of colours.
        pixels = tifffile.imread(path)
        return Stored(pixels if shaped else _grey(pixels), spacing)
    return Stored(_Slices(path, count, lambda k: _grey(tifffile.imread(path, key=k))), spacing)


def _picture(path: Path, dataset: Any) -> Stored:
    from PIL import Image

    # Pillow's own limit on the pixels is below real micrographs, so ours takes its place.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(path, formats=("PNG", "BMP")) as picture:
            _require_room(picture.size, 4)
            return Stored(_grey(np.asarray(picture)))
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def folder_of_slices(path: Path, dataset: Any) -> Stored:
    """Stack the pictures in a folder, in the order of the numbers in their names."""
    files = [f for f in path.iterdir() if READERS.get(f.suffix.lower()) in (_tiff, _picture)]
    files = [file for file in files if not file.name.startswith(".")]
    if not files:
        raise InputError("the folder holds no TIFF, PNG or BMP slices")
    parts = {file: re.split(r"(\d+)", file.stem.lower()) for file in files}
    if len({tuple(words[::2]) for words in parts.values()}) > 1:
        names = sorted({"#".join(words[::2]) for words in parts.values()})
        raise InputError(f"the folder holds several series of slices: {', '.join(names[:4])}")
    files.sort(key=lambda file: list(map(int, parts[file][1::2])))
    steps = np.diff([int(parts[file][-2]) for file in files if len(parts[file]) > 1])
    if len(steps) and (uneven := np.flatnonzero((steps != steps.min()) | (steps == 0))).size:
        raise InputError(f"the slices are not evenly numbered after {files[uneven[0]].name}")

    def read(k: int) -> np.ndarray:
        with reading(files[k], "slice"):
            return np.array(READERS[files[k].suffix.lower()](files[k], None).voxels)

    return Stored(_Slices(path, len(files), read))


def _vti(path: Path, dataset: Any) -> Stored:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    with vtk_errors():
        reader.UpdateInformation()
    extent = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.WHOLE_EXTENT())
    cells = np.subtract(extent[1::2], extent[::2], dtype=int)
    _require_room(cells + 1, 8)
    with vtk_errors():
        reader.Update()
    image, arrays = reader.GetOutput(), {}
    for on_points, data in ((True, image.GetPointData()), (False, image.GetCellData())):
        for values in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
            if values.GetNumberOfComponents() == 1:
                arrays[values.GetName()] = on_points, values
    on_points, values = arrays[_one_of(list(arrays), dataset)]
    dim = 3 if cells[2] else 2
    shape, spacing = np.maximum(cells + on_points, 1)[:dim], np.array(image.GetSpacing()[:dim])
    # A value on a point belongs to the voxel around that point.
    origin = np.array(image.GetBounds()[: 2 * dim : 2]) - on_points * spacing / 2
    return Stored(vtk_to_numpy(values).reshape(shape[::-1]), list(spacing[::-1]), list(origin))


_META_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_META_TYPES |= {"U" + name: "u" + code[1] for name, code in _META_TYPES.items()}
_META_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}


def _metaimage(path: Path, dataset: Any) -> Stored:
    """Read the header here, since the libraries would load all voxels on every rank."""
    with path.open("rb") as file:
        start = file.read(1 << 16)
    if not (end := re.search(rb"ElementDataFile[^\n]*\n?", start, re.IGNORECASE)):
        raise InputError("its header has no ElementDataFile")
    lines = (line.partition("=") for line in decode(start[: end.end()]).split("\n"))
    header = {key.strip().lower(): value.strip() for key, _, value in lines}

    def entry(*keys: str) -> str:
        return next((header[key] for key in keys if key in header), "")

    shape = [int(n) for n in entry("dimsize").split()][::-1]
    kind = choice("ElementType", entry("elementtype").upper().removeprefix("MET_"), _META_TYPES)
    big = entry("binarydatabyteordermsb", "elementbyteordermsb").lower() == "true"
    dtype = np.dtype("<>"[big] + _META_TYPES[kind])
    source, offset = path, end.end()
    if entry("elementdatafile").upper() != "LOCAL":
        source, offset = path.parent / entry("elementdatafile"), int(entry("headersize") or 0)
    with reading(source, "data file"):
        if entry("compresseddata").lower() == "true":
            _require_room(shape, dtype.itemsize)
            size = prod(shape) * dtype.itemsize
            data = zlib.decompressobj().decompress(source.read_bytes()[offset:], size + 1)
            if len(data) != size:
                raise InputError(f"the data do not have the {size} bytes that the header names")
            voxels = np.frombuffer(data, dtype).reshape(shape)
        else:
            if offset == -1:
                offset = max(source.stat().st_size - prod(shape) * dtype.itemsize, 0)
            voxels = mapped(source, dtype, shape, offset)
    spacing = np.array(entry("elementspacing", "elementsize").split() or ["1"] * len(shape), float)
    first_center = entry("offset", "origin", "position").split()
    origin = list(np.array(first_center, float) - spacing / 2) if first_center else None
    return Stored(voxels, list(spacing[::-1]), origin)


READERS: dict[str, Callable[[Path, Any], Stored]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".tif": _tiff,
    ".tiff": _tiff,
    ".png": _picture,
    ".bmp": _picture,
    ".vti": _vti,
    ".mhd": _metaimage,
    ".mha": _metaimage,
}
