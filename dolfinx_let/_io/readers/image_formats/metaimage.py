"""MetaImage files. The header is read here, as the libraries load all voxels on every rank."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from dolfinx_let._arrays import choice
from dolfinx_let._errors import InputError
from dolfinx_let._io.files import decode
from dolfinx_let._io.readers.image_formats.axes import direction_doubt, space_axes
from dolfinx_let._io.readers.image_formats.data_files import (
    AT_END,
    Encoding,
    decoded,
    joined,
    named_files,
)
from dolfinx_let._io.readers.image_formats.spacing import lower_corner, numbers
from dolfinx_let._io.readers.image_formats.stored import Request, Stored

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {"U" + name: "u" + code[1] for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}


class _Header:
    """The entries up to ElementDataFile, which is always the last."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            start = file.read(1 << 20)
        if not (end := re.search(rb"\bElementDataFile[ \t]*[=:][^\n]*\n?", start, re.IGNORECASE)):
            raise InputError("its header has no ElementDataFile")
        self.size = end.end()
        lines = re.findall(r"^\s*(\w+)[ \t]*[=:](.*)", decode(start[: self.size]), re.MULTILINE)
        self._entries = {key.lower(): value.strip() for key, value in lines}

    def get(self, *keys: str) -> str:
        """Return the first of the entries that the header has, or an empty text."""
        return next(filter(None, (self._entries.get(key.lower()) for key in keys)), "")

    def flag(self, *keys: str, default: bool = False) -> bool:
        """Return a truth value, of which the format heeds only the first character."""
        if not (value := self.get(*keys)):
            return default
        if value[0] not in "TtYy1FfNn0":
            raise InputError(f"{keys[0]} must be True or False, not {value!r}")
        return value[0] in "TtYy1"


def _dtype(header: _Header) -> np.dtype:
    name = header.get("ElementType").upper().removeprefix("MET_").removesuffix("_ARRAY")
    big = header.flag("BinaryDataByteOrderMSB", "ElementByteOrderMSB", "ByteOrderMSB")
    return np.dtype("<>"[big] + _TYPES[choice("ElementType", name, _TYPES)])


def _voxels(path: Path, header: _Header, shape: list[int]) -> object:
    entry, skip = header.get("ElementDataFile"), int(header.get("HeaderSize") or 0)
    local, compressed = entry.upper() == "LOCAL", header.flag("CompressedData")
    encoding = Encoding(
        _dtype(header),
        "zlib" if compressed else "raw",
        start=header.size if local else max(skip, 0),
        skip=AT_END if skip == AT_END and not compressed else 0,
    )

    def read(encoding: Encoding) -> object:
        if local:
            return decoded(path, shape, encoding)
        rest = decode(path.read_bytes()[header.size :])
        return joined(named_files(entry, rest, path.parent, shape[0]), shape, encoding)

    if not header.flag("BinaryData", default=True):
        # Headers that were typed by hand say this of binary data too.
        with suppress(ValueError):
            return read(encoding._replace(kind="text"))
    return read(encoding)


def read_metaimage(path: Path, request: Request) -> Stored:
    """Read a ``.mha`` file, or a ``.mhd`` header with its data file, list or pattern of slices."""
    header = _Header(path)
    words = header.get("DimSize").split()
    if len(words) < 2 or not all(word.isdecimal() and int(word) for word in words):
        raise InputError(f"DimSize must be 2 or 3 numbers of voxels, not {' '.join(words)!r}")
    rank, dim = len(words), min(len(words), 3)
    sizes = [*map(int, words[::-1]), int(header.get("ElementNumberOfChannels") or 1)]
    letters = "t" * (rank - dim) + "zyx"[-dim:] + "c"
    shape = [sizes[k] for k in space_axes(sizes, letters)]

    spacing = numbers(header.get("ElementSpacing", "ElementSize") or "1 1 1", dim)
    matrix = numbers(header.get("TransformMatrix", "Rotation", "Orientation"), rank**2)
    directions = np.eye(dim) if np.isnan(matrix).any() else matrix.reshape(rank, rank)[:dim]
    first_center = numbers(header.get("Offset", "Origin", "Position"), dim)
    return Stored(
        _voxels(path, header, shape),
        list(np.abs(spacing[::-1])),
        lower_corner(first_center, np.abs(spacing)),
        axes_doubt=direction_doubt(np.where(spacing[:, None] < 0, -directions, directions)),
    )
