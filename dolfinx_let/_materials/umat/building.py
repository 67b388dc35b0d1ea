"""Compiling and loading a routine, and the driver that calls it. Each process does so itself."""

import ctypes
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from dolfinx_let._errors import InputError, warn

_FIXED_FORM, _FREE_FORM = (".f", ".for", ".f77", ".ftn", ".fpp"), (".f90", ".f95", ".f03", ".f08")
_LIBRARIES = (".so", ".dylib")

# Abaqus builds with Intel's compiler, which allows much that gfortran by default does not.
_FLAGS = "-O2 -fPIC -w -std=legacy -ffree-line-length-none -finit-local-zero -fcray-pointer"
_ENDINGS = "stop_string stop_numeric error_stop_string error_stop_numeric exit_i4 runtime_error_at"
_PARAMETERS = "      implicit real*8(a-h,o-z)\n      parameter (nprecd=2)\n"
_INCLUDE = re.compile(r"""^[ \t]*#?[ \t]*include[ \t]*['"](.+?)['"]""", re.I | re.M)
_NOT_CALLED = ("uexternaldb", "usdfld", "uexpan", "orient", "sigini")


class Source(NamedTuple):
    """A routine's files, the compiler's extra flags, and a checksum of all that they include."""

    files: tuple[Path, ...]
    flags: tuple[str, ...]
    checksum: str

    @property
    def is_library(self) -> bool:
        """Whether it is compiled already."""
        return bool(set(self.files[0].suffixes) & set(_LIBRARIES))


def texts(files: Sequence[Path]) -> Iterator[str]:
    """Yield the text of the files and of those that they include."""
    left, seen = list(files), set()
    while left:
        if (path := left.pop()).is_file() and path not in seen:
            seen.add(path)
            yield (text := path.read_text(encoding="latin-1"))
            folders = {path.parent, *(file.parent for file in files)}
            left += [
                (f / name).resolve() for name in _INCLUDE.findall(text) for f in sorted(folders)
            ]


def source_of(file: Any, flags: Any) -> Source:
    """Check a user's arguments."""
    files = list(file) if isinstance(file, list | tuple) else [file]
    flags = shlex.split(flags) if isinstance(flags, str) else flags
    if not files or not all(isinstance(name, str | os.PathLike) for name in files):
        raise InputError(f"file must be a path or a list of paths, not {file!r}")
    if not isinstance(flags, list | tuple) or not all(isinstance(flag, str) for flag in flags):
        raise InputError(f"flags must be a list of the compiler's options, not {flags!r}")
    source = Source(tuple(Path(name).resolve() for name in files), tuple(flags), "")
    for path in source.files:
        if not path.is_file():
            raise InputError(f"the routine's file {path} does not exist")
        if path.suffix.lower() not in _FIXED_FORM + _FREE_FORM and (
            len(files) > 1 or not source.is_library
        ):
            raise InputError(
                f"{path.name} must be Fortran (.f, .for, .f90), or one shared library (.so)"
            )
    digest = hashlib.sha256("".join(texts(source.files)).encode("latin-1"))
    return source._replace(checksum=digest.hexdigest())


def _compiler(variable: str, default: str, language: str) -> list[str]:
    command = shlex.split(os.environ.get(variable, "")) or [default]
    if shutil.which(command[0]) is None:
        raise InputError(
            f"a UMAT needs a {language} compiler, and {command[0]} was not found. Install it, or "
            f"name another in the environment variable {variable}"
        )
    return command


def _run(command: Sequence[Any], what: str) -> bytes:
    done = subprocess.run(list(map(str, command)), capture_output=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        lines = [line for line in done.stderr.decode(errors="replace").splitlines() if line.strip()]
        raise InputError("\n".join([f"{what} does not compile:", *lines[:16]]))
    return done.stdout


@cache
def runtime() -> ctypes.CDLL:
    """Return the driver. The utilities are then there for every routine that is loaded."""
    with tempfile.TemporaryDirectory() as folder:
        here, library = Path(__file__).parent, Path(folder, "runtime.so")
        sources = here / "driver.c", here / "utilities.c"
        flags = "-O3", "-w", "-fPIC", "-shared", "-fno-math-errno"
        _run([*_compiler("CC", "cc", "C"), *flags, *sources, "-o", library, "-lm"], "the driver")
        return ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)


def _object(compiler: list[str], path: Path, folder: Path, number: int) -> Path:
    """Compile one source in ``folder``."""
    text = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    free = path.suffix.lower() in _FREE_FORM or re.search(rb"(?im)^!D(EC|IR)\$ *FREEFORM", text)
    command = [*compiler, f"-I{path.parent}", "-ffree-form" if free else "-ffixed-form"]
    if re.search(rb"(?m)^#[ \t]*(include|define|if)", text):
        text = _run([*command, "-E", "-x", "f95-cpp-input", path], path.name)
    else:
        text = b'# 1 "%s"\n' % bytes(path) + text
    # Intel's compiler lets a call leave out the last three arguments of STDB_ABQERR.
    copy, target = folder / f"source{number}.f90", folder / f"source{number}.o"
    copy.write_bytes(re.sub(rb", *, *, *\)", b",0,0,0)", text))
    command += ["-c", copy, "-o", target]
    try:
        _run([*command, "-ffixed-line-length-132"], path.name)
    except InputError as error:
        # Old sources have line numbers from column 73 on.
        try:
            _run(command, path.name)
        except InputError:
            raise error from None
    return target


def _build(source: Source, folder: Path) -> Path:
    fortran, library = _compiler("FC", "gfortran", "Fortran"), folder / "umat.so"
    names = {name for text in texts(source.files) for name in _INCLUDE.findall(text)}
    for name in names | {"aba_param.inc", "ABA_PARAM.INC"}:
        if name.lower() in ("aba_param.inc", "aba_param_dp.inc"):
            (folder / name).write_text(_PARAMETERS)
    compiler = [*fortran, *_FLAGS.split(), *source.flags, f"-I{folder}", f"-J{folder}"]
    objects = [_object(compiler, path, folder, k) for k, path in enumerate(source.files)]
    linking = ["-shared", "-Wl,-Bsymbolic,--as-needed"]
    linking += [f"-Wl,--wrap=_gfortran_{name}" for name in _ENDINGS.split()]
    # The compiler prints the bare name of a library that it does not have.
    if b"/" in _run([*fortran, "-print-file-name=liblapack.so"], "a test"):
        linking += ["-llapack", "-lblas"]
    _run([*fortran, *objects, *linking, *source.flags, "-o", library], source.files[0].name)
    return library


@cache
def _library(source: Source) -> ctypes.CDLL:
    runtime()
    name = source.files[0].name
    with tempfile.TemporaryDirectory() as folder:
        path = source.files[0] if source.is_library else _build(source, Path(folder))
        try:
            library = ctypes.CDLL(str(path))
        except OSError as error:
            if missing := re.search(r"undefined symbol: (\w+?)_?\b", str(error)):
                raise InputError(
                    f"{name} calls {missing[1].upper()}, which nothing defines. Add its source to "
                    "file, or its library to flags"
                ) from None
            raise InputError(f"cannot load {name}: {error}") from None
    if others := [other.upper() for other in _NOT_CALLED if hasattr(library, other + "_")]:
        warn(f"{name} defines {' and '.join(others)}, but only UMAT and SDVINI are called")
    return library


def subroutine(source: Source, name: str) -> Any:
    """Return a function of the compiled routine, or None if it has none of that name."""
    library = _library(source)
    return next(
        filter(None, (getattr(library, n, None) for n in (name + "_", name, name.upper()))), None
    )
