"""Raw voxels, plain or compressed, whose shape and type the user gives."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_let._arrays import count
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.images.image import axis_order
from dolfinx_let._io.readers.image_formats.data_files import Encoding, decoded
from dolfinx_let._io.readers.image_formats.stored import Request, Stored


def checked_shape(shape: Any) -> list[int]:
    """Return the user's numbers of voxels along x, y and z."""
    if not isinstance(shape, list | tuple | np.ndarray) or len(shape) not in (2, 3):
        raise InputError(f"shape must be the voxels along x, y and z, not {shape!r}")
    return [count("shape", n) for n in shape]


def checked_dtype(dtype: Any) -> np.dtype:
    """Return the user's type of the voxels."""
    try:
        kind = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError, KeyError):
        kind = np.dtype(object)
    if kind.kind not in "biuf":
        raise InputError(
            f"dtype must be a NumPy number type such as 'uint8' or '>u2', not {dtype!r}"
        )
    return kind


def read_raw(path: Path, request: Request, compression: str | None = None) -> Stored:
    """Read a file that holds nothing but voxels."""
    voxels = checked_shape(request.shape)
    shape = [voxels["xyz".index(axis)] for axis in axis_order(request.axes, len(voxels))]
    encoding = Encoding(checked_dtype(request.dtype), compression or "raw")
    return Stored(decoded(path, shape, encoding))
