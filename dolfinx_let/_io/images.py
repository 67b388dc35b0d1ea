"""Image files."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_let._arrays import count
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.image import Image, axis_order
from dolfinx_let._io.files import reading
from dolfinx_let._io.image_formats import READERS, Stored, folder_of_slices, mapped


def _raw(path: Path, shape: Any, dtype: Any, axes: str | None) -> Stored:
    if shape is None or dtype is None:
        raise InputError(
            f"a raw file has no header, so it needs shape and dtype. Files that end in "
            f"{', '.join(READERS)} do not"
        )
    if not isinstance(shape, list | tuple | np.ndarray) or len(shape) not in (2, 3):
        raise InputError(f"shape must be the voxels along x, y and z, not {shape!r}")
    voxels = [count("shape", n) for n in shape]
    try:
        kind = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError, KeyError):
        kind = np.dtype(object)
    if kind.kind not in "biuf":
        raise InputError(
            f"dtype must be a NumPy number type such as 'uint8' or '>u2', not {dtype!r}"
        )
    stored = [voxels["xyz".index(axis)] for axis in axis_order(axes, len(voxels))]
    return Stored(mapped(path, kind, stored))


def read_image(
    file: str | PathLike[str],
    *,
    shape: Any = None,
    dtype: Any = None,
    dataset: str | None = None,
    axes: str | None = None,
    voxel_size: Any = None,
    origin: Any = None,
    crop: Any = None,
    threshold: float | None = None,
) -> Image:
    """Read TIFF, PNG, BMP, NumPy, HDF5, VTK or MetaImage data, a folder of slices, or raw voxels.

    Args:
        file: The path. An unknown suffix means raw voxels.
        shape: For raw files, the voxels along x, y and z.
        dtype: For raw files, a NumPy type such as ``"uint8"`` or ``">u2"``.
        dataset: Which array to read, from a ``.npz``, HDF5 or ``.vti`` file that holds several.
        axes: The order of the stored array's axes. By default ``"zyx"``: x runs fastest.
        voxel_size: As for ``Image``. By default the file's, or else 1.
        origin: As for ``Image``. By default the file's, or else zero.
        crop: As for ``Image``.
        threshold: As for ``Image``.
    """
    path = Path(file)
    with reading(path, "image file"):
        reader = folder_of_slices if path.is_dir() else READERS.get(path.suffix.lower())
        if reader is not None and (shape is not None or dtype is not None):
            raise InputError("shape and dtype are for raw files only; this file has a header")
        stored = _raw(path, shape, dtype, axes) if reader is None else reader(path, dataset)
        if voxel_size is None and stored.spacing is not None:
            order = axis_order(axes, len(stored.spacing))
            voxel_size = [stored.spacing[order.index(axis)] for axis in sorted(order)]
        return Image(
            stored.voxels,
            voxel_size=1.0 if voxel_size is None else voxel_size,
            axes=axes,
            origin=stored.origin if origin is None else origin,
            crop=crop,
            threshold=threshold,
        )
