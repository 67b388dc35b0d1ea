"""Opening, decoding and replacing files."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_let._errors import InputError
from dolfinx_let._parallel import collective

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever goes wrong while a library reads ``path`` into an error that names the file."""
    if not os.path.exists(path):
        raise InputError(f"the {kind} {path} does not exist")
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read the {kind} {path}: {error.strerror or error}") from None
    except Exception as error:
        raise InputError(f"cannot read the {kind} {path}: {error}") from error


@contextmanager
def writing(comm: MPI.Comm, folder: Path) -> Iterator[bool]:
    """Yield whether this is rank 0, and tell all ranks if one cannot write to ``folder``."""
    with collective(comm):
        try:
            yield comm.rank == 0
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror or error}") from None


def decode(data: bytes) -> str:
    """Return text with plain line ends, from any Unicode encoding or a Western code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[:1] == b"\0" else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError(f"the text starts as {encoding.upper()} but is cut off") from None
        # Only comments and names can depend on which code page it is.
        text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _flush_folder(folder: Path) -> None:
    """Make a new name outlive a power cut, on the file systems that allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name to write to, which takes the place of ``path`` only when complete."""
    partial = path.with_name(f".partial-{path.name}")
    try:
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(path)
        _flush_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)
