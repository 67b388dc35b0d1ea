"""Voxels without a header: plain, compressed or as text, in one file or in several."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx_let._errors import InputError
from dolfinx_let._io.files import reading
from dolfinx_let._io.readers.image_formats.on_disk import (
    Mapped,
    Slices,
    Source,
    loaded,
    require_bytes,
)
from dolfinx_let._io.readers.image_formats.stored import by, require_room

DECOMPRESSORS: dict[str, Callable[..., Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}

# The value of ``Encoding.skip`` for voxels that end the data, after a header of any length.
AT_END = -1
_LONGEST_HEADER = 1 << 24


class Encoding(NamedTuple):
    """How a file holds its voxels.

    Attributes:
        dtype: Their type.
        kind: ``"raw"``, ``"text"``, ``"zlib"`` or a key of ``DECOMPRESSORS``.
        start: The position in the file at which the data start.
        lines: The lines of text to pass over from there.
        skip: The bytes to pass over after those, counted in the decompressed data; or ``AT_END``.
    """

    dtype: np.dtype
    kind: str = "raw"
    start: int = 0
    lines: int = 0
    skip: int = 0


def decoded(path: Path, shape: Sequence[int], encoding: Encoding) -> Any:
    """Return the voxels of one file, which must hold no others. Raw ones stay on disk."""
    dtype, kind, start, lines, skip = encoding
    size = prod(shape) * dtype.itemsize
    if skip < AT_END:
        raise InputError(f"the header asks to skip {skip} bytes")
    with path.open("rb") as file:
        file.seek(start)
        for _ in range(lines):
            file.readline()
        if kind == "raw":
            start = file.tell()
            found = path.stat().st_size - start
            skip = max(found - size, 0) if skip == AT_END else skip
            # Some writers end a file that has a text header with a line end.
            file.seek(start + min(skip + size, found))
            if not (start and file.read(3) in (b"\n", b"\r\n")):
                require_bytes(found - skip, shape, dtype)
            return Mapped(path, shape, dtype, start + skip)
        require_room(shape, dtype.itemsize)
        if kind == "text":
            return _from_text(file.read()[max(skip, 0) :], shape, dtype)
        most = size + 1 + (_LONGEST_HEADER if skip == AT_END else skip)
        if kind == "zlib":
            data = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(file.read(), most)
        else:
            with DECOMPRESSORS[kind](file) as stream:
                data = stream.read(most)
    skip = max(len(data) - size, 0) if skip == AT_END else skip
    if len(data) == most or len(data) - skip != size:
        found_bytes = "more" if len(data) == most else len(data) - skip
        raise InputError(
            f"{by(shape[::-1])} voxels of {dtype} take {size} bytes, but the decompressed data "
            f"have {found_bytes}"
        )
    return np.frombuffer(data, dtype, offset=skip).reshape(shape)


def _from_text(text: bytes, shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    values = np.array(text.replace(b",", b" ").split()).astype(dtype)
    if values.size != prod(shape):
        raise InputError(f"it has {values.size} numbers for {by(shape[::-1])} voxels")
    return values.reshape(shape)


def named_files(entry: str, rest: str, folder: Path, slices: int) -> list[Path]:
    """Return the data files of a MetaImage or NRRD header.

    Args:
        entry: A file's name; ``LIST``; or a pattern such as ``s%03d.raw`` with the first number,
            the last and the step.
        rest: The text after the entry, where a list has one name a line.
        folder: That of the header.
        slices: How many files a pattern without a last number stands for.
    """
    if (folder / entry).is_file():
        names = [entry]
    elif re.fullmatch(r"LIST(\s+\d+\s*D?)?", entry, re.IGNORECASE):
        names = [line.strip() for line in rest.splitlines() if line.strip()]
    elif pattern := re.fullmatch(r"(.*%\d*(?:\.\d+)?[diu].*?)((?:\s+-?\d+){0,4})", entry):
        given = [int(word) for word in pattern[2].split()]
        first, step = given[0] if given else 1, given[2] if len(given) > 2 else 1
        last = given[1] if len(given) > 1 else first + slices - 1
        indices = range(first, last + (1 if step > 0 else -1), step or 1)
        if len(indices) > 1 << 20:
            raise InputError(f"the pattern {entry!r} names {len(indices)} data files")
        names = [pattern[1] % k for k in indices]
    else:
        names = [entry]
    return [folder / name.strip('"') for name in names]


def _layer(path: Path, k: int, shape: Sequence[int], encoding: Encoding) -> np.ndarray:
    return decoded(path, shape, encoding)[k : k + 1, :, :][0].copy()


def joined(files: Sequence[Path], shape: Sequence[int], encoding: Encoding) -> Any:
    """Return the voxels of files that each hold an equal part of the image."""
    if not files or (shape[0] % len(files) and prod(shape[:-1]) != len(files)):
        raise InputError(f"the header names {len(files)} data files for {shape[0]} slices")
    if len(files) == 1:
        with reading(files[0], "data file"):
            return decoded(files[0], shape, encoding)
    sources = [Source(file, "data file") for file in files]
    if len(shape) == 3 and shape[0] % len(files) == 0:
        slab = (shape[0] // len(files), *shape[1:])
        layers = [partial(_layer, k=k, shape=slab, encoding=encoding) for k in range(slab[0])]
        return Slices([(source, layer) for source in sources for layer in layers])
    require_room(shape, encoding.dtype.itemsize)
    rows = [loaded(joined([file], [prod(shape) // len(files)], encoding)) for file in files]
    return np.reshape(rows, shape)
