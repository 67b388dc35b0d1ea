"""Image files."""

from collections.abc import Callable
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_let._arrays import count
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.image import Image, axis_order
from dolfinx_let._io.files import reading


def _raw(path: Path, shape: Any, dtype: Any, axes: str | None) -> np.ndarray:
    if shape is None or dtype is None:
        raise InputError("a raw file has no header, so it needs shape and dtype")
    if not isinstance(shape, list | tuple | np.ndarray) or len(shape) not in (2, 3):
        raise InputError(f"shape must be the voxels along x, y and z, not {shape!r}")
    voxels = [count("shape", n) for n in shape]
    try:
        kind = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        kind = np.dtype(object)
    if kind.kind not in "biuf":
        raise InputError(
            f"dtype must be a NumPy number type such as 'uint8' or '>u2', not {dtype!r}"
        )
    found, wanted = path.stat().st_size, prod(voxels) * kind.itemsize
    if found != wanted:
        raise InputError(
            f"the file is too {'short' if found < wanted else 'long'}: it has {found} bytes, but "
            f"{'×'.join(map(str, voxels))} voxels of {kind} take {wanted}"
        )
    stored = tuple(voxels["xyz".index(axis)] for axis in axis_order(axes, len(voxels)))
    return np.memmap(path, kind, "r", shape=stored)


def _npy(path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(path, "r")
    except ValueError as error:
        if "mmap length" in str(error):
            raise InputError("the file is too short for the array that its header names") from None
        raise


def _tiff(path: Path) -> np.ndarray:
    import tifffile

    with tifffile.TiffFile(path) as file:
        if file.pages.first.samplesperpixel > 1 and not file.is_shaped:
            raise InputError("this is a colour image; save it with one label in each pixel")
        return file.asarray()


_READERS: dict[str, Callable[[Path], np.ndarray]] = {".npy": _npy, ".tif": _tiff, ".tiff": _tiff}


def read_image(
    file: str | PathLike[str],
    *,
    shape: Any = None,
    dtype: Any = None,
    axes: str | None = None,
    voxel_size: Any = 1.0,
    origin: Any = None,
) -> Image:
    """Read a label image: ``.npy``, TIFF, or with any other suffix raw voxels.

    Args:
        file: The path.
        shape: For raw files, the voxels along x, y and z.
        dtype: For raw files, a NumPy type such as ``"uint8"`` or ``">u2"``.
        axes: The order of the stored array's axes. By default ``"zyx"``: x runs fastest.
        voxel_size: The edge length of a voxel, or one length each along x, y and z.
        origin: The lower corner of the first voxel. By default zero.
    """
    path = Path(file)
    with reading(path, "image file"):
        reader = _READERS.get(path.suffix.lower())
        if reader is not None and (shape is not None or dtype is not None):
            raise InputError("shape and dtype are for raw files only; this file has a header")
        labels = _raw(path, shape, dtype, axes) if reader is None else reader(path)
        return Image(labels, voxel_size=voxel_size, axes=axes, origin=origin)
