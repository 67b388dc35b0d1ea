"""How kernels are compiled. Their parameters are arguments, so a new value compiles nothing."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import binding as llvm
from numba import config, njit
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from dolfinx_let._arrays import Floats
from dolfinx_let._caches import spare_cache

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "arcp"}}

# Small helpers are compiled into their callers. They allocate nothing, and without Numba's runtime
# they spare the reference count of every array view, which would cost more than their arithmetic.
helper = njit(**_OPTIONS, forceinline=True, _nrt=False)

# Loops that unroll only with their caller's constants must be copied in before LLVM sees them.
inlined = njit(inline="always")


class _Cache(FunctionCache):
    """Numba's cache, which would load all of the compiler just to read a kernel."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except (AttributeError, OSError):
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk costs only the time to compile again.
            super().save_overload(signature, data)


def _cache_of(function: Callable[..., Any]) -> _Cache | None:
    """Return the cache in Numba's own places, or else in a temporary folder, or else none."""
    with suppress(RuntimeError):
        return _Cache(function)
    if (folder := spare_cache()) is None:
        return None
    usual, config.CACHE_DIR = config.CACHE_DIR, str(folder / "numba")
    try:
        return _Cache(function)
    except RuntimeError:
        return None
    finally:
        config.CACHE_DIR = usual


@cache
def _processor() -> int:
    """Return a checksum of the instruction set that Numba compiles for."""
    name = config.CPU_NAME or llvm.get_host_cpu_name()
    features = config.CPU_FEATURES
    if features is None:
        with suppress(RuntimeError):
            features = llvm.get_host_cpu_features().flatten()
    return zlib.crc32(f"{name} {features} {config.ENABLE_AVX}".encode())


@cache
def _checksum(file: str) -> int:
    return zlib.crc32(Path(file).read_bytes())


def _helper_files(function: Any, found: set[str]) -> set[str]:
    """Add the files of the compiled functions that ``function`` can call, and of theirs."""
    for value in list(function.__globals__.values()):
        if type(value).__module__.startswith("numba."):
            source: Any = getattr(value, "__wrapped__", None)
            if hasattr(source, "__code__") and source.__code__.co_filename not in found:
                found.add(source.__code__.co_filename)
                _helper_files(source, found)
    return found


def kernel(
    function: Callable[..., Any], *constants: int, allocates: bool = True
) -> Callable[..., Any]:
    """Compile a function, or a closure over ``constants`` so that its small loops unroll."""
    # Numba's cache sees no change in a helper's file, so those files are part of the name. So are
    # the constants and the processor: processes that wrote to one index at once could mix up its
    # entries.
    files = _helper_files(function, set()) - {function.__code__.co_filename}
    marks = (*constants, sum(map(_checksum, files)), _processor())
    function.__qualname__ += "".join(f"_{n}" for n in marks)
    compiled = njit(_nrt=allocates, **_OPTIONS)(function)
    if (found := _cache_of(function)) is not None:
        compiled._cache = found
    return compiled


def dense(values: np.ndarray) -> Floats:
    """Return a read-only contiguous view or copy. Kernels then have a single signature."""
    result = np.ascontiguousarray(values, dtype=np.float64).view()
    result.flags.writeable = False
    return result
