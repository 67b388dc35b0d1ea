"""Compiling and loading a routine, and the driver that calls it. Each process does so itself."""

import codecs
import ctypes
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from dolfinx_let._errors import InputError, warn

_FIXED_FORM, _FREE_FORM = (".f", ".for", ".f77", ".ftn", ".fpp"), (".f90", ".f95", ".f03", ".f08")
_LIBRARIES = (".so", ".dylib")

# Abaqus builds with Intel's compiler, which allows much that gfortran by default does not.
_FLAGS = "-O2 -fPIC -w -std=legacy -ffree-line-length-none -finit-local-zero -fcray-pointer"
_ENDINGS = "stop_string stop_numeric error_stop_string error_stop_numeric exit_i4 runtime_error_at"
_PARAMETERS = "      implicit real*8(a-h,o-z)\n      parameter (nprecd=2)\n"
_PARAMETER_FILES = ("aba_param.inc", "ABA_PARAM.INC", "aba_param_dp.inc")
_INCLUDE = re.compile(r"""^[ \t]*#?[ \t]*include[ \t]*['"](.+?)['"]""", re.I | re.M)
_NOT_CALLED = ("uexternaldb", "usdfld", "uexpan", "orient", "sigini")


class Source(NamedTuple):
    """A routine.

    Attributes:
        files: Its files.
        flags: The compiler's extra flags.
        checksum: That of all that the files include.
        owner: If it is loaded once more for a material of its own, that one's constants.
    """

    files: tuple[Path, ...]
    flags: tuple[str, ...]
    checksum: str
    owner: tuple[float, ...] | None = None

    @property
    def is_library(self) -> bool:
        """Whether it is compiled already."""
        return bool(set(self.files[0].suffixes) & set(_LIBRARIES))


def _found(name: str, folders: Sequence[Path]) -> Path | None:
    """Return an included file. Sources from Windows may spell its name in another case."""
    paths = [folder / name.replace("\\", "/") for folder in folders]
    alike = (
        p for path in paths for p in path.parent.glob("*") if p.name.lower() == path.name.lower()
    )
    return next((path.resolve() for path in chain(paths, alike) if path.is_file()), None)


def whole_text(path: Path, above: tuple[Path, ...] = ()) -> str:
    """Return a source with the files that it includes, and marks that keep their line numbers."""
    text = path.read_bytes().removeprefix(codecs.BOM_UTF8).decode("latin-1")
    above, lines = (path, *above), [f'# 1 "{path}"']
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 2):
        named = _INCLUDE.match(line)
        if named and (other := _found(named[1], [own.parent for own in above])):
            lines += [whole_text(other, above)] if other not in above else []
            line = f'# {number} "{path}"'
        elif named and named[1].lower() in _PARAMETER_FILES:
            line = line.replace(named[1], _PARAMETER_FILES[0])
        lines.append(line)
    return "\n".join([*lines, ""])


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
    read: Any = Path.read_bytes if source.is_library else lambda path: whole_text(path).encode()
    digest = hashlib.sha256(b"".join(map(read, source.files)))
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
    text = whole_text(path)
    directive = re.search(rb"(?im)^\W*D(EC|IR)\$ *FREEFORM", path.read_bytes())
    free = path.suffix.lower() in _FREE_FORM or directive
    command: list[Any] = [*compiler, "-ffree-form" if free else "-ffixed-form"]
    command += ["-cpp"] if re.search(r"(?m)^#[ \t]*(include|define|if)", text) else []
    # Intel's compiler lets a call leave out its last arguments, as those of STDB_ABQERR often do.
    copy, target = folder / f"source{number}.f90", folder / f"source{number}.o"
    text = re.sub(r"(, *){2,}\)", lambda found: ",0" * found[0].count(",") + ")", text)
    if not free:
        text = re.sub(r"(?m)^([^#\n].{71})[A-Z\d]{3}\d{5}$", r"\1", text)  # Card numbers
    copy.write_bytes(text.encode("latin-1", "replace"))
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
    for name in _PARAMETER_FILES:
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
def _binary(source: Source) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        return (source.files[0] if source.is_library else _build(source, Path(folder))).read_bytes()


@cache
def _library(source: Source) -> ctypes.CDLL:
    runtime()
    name = source.files[0].name
    with tempfile.TemporaryDirectory() as folder:
        path = source.files[0]
        if source.owner is not None or not source.is_library:
            (path := Path(folder, "umat.so")).write_bytes(_binary(source._replace(owner=None)))
        try:
            library = ctypes.CDLL(str(path))
        except OSError as error:
            if missing := re.search(r"undefined symbol: (\w+?)_?\b", str(error)):
                raise InputError(
                    f"{name} calls {missing[1].upper()}, which nothing defines. Add its source to "
                    "file, or its library to flags"
                ) from None
            raise InputError(f"cannot load {name}: {error}") from None
    if hasattr(library, "_gfortran_set_options"):
        # As a main program would: no warnings, every standard allowed, and no signal handlers.
        library["_gfortran_set_options"](4, (ctypes.c_int * 4)(0, -1, 0, 0))
    if others := [other.upper() for other in _NOT_CALLED if hasattr(library, other + "_")]:
        warn(f"{name} defines {' and '.join(others)}, but only UMAT and SDVINI are called")
    return library


def subroutine(source: Source, name: str) -> Any:
    """Return a function of the compiled routine, or None if it has none of that name."""
    library = _library(source)
    return next(
        filter(None, (getattr(library, n, None) for n in (name + "_", name, name.upper()))), None
    )
