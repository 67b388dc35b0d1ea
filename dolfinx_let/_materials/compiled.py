"""What the compiled laws share. Their parameters are arguments, so a new value compiles nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from dolfinx_let._arrays import Floats

kernel = njit(cache=True, error_model="numpy", fastmath={"contract", "arcp"})

# Small helpers are compiled into their callers. They allocate nothing, and without Numba's runtime
# they spare the reference count of every array view, which would cost more than their arithmetic.
helper = njit(error_model="numpy", fastmath={"contract", "arcp"}, forceinline=True, _nrt=False)


def specialized(function: Callable[..., Any], *constants: int) -> Callable[..., Any]:
    """Compile a closure over ``constants``. With known trip counts, its small loops unroll."""
    # Each gets its own cache files: processes that wrote to one index at once could mix them up.
    function.__qualname__ += "".join(f"_{constant}" for constant in constants)
    return njit(cache=True, fastmath=True)(function)


def dense(values: np.ndarray) -> Floats:
    """Return a read-only contiguous view or copy. Kernels then have a single signature."""
    result = np.ascontiguousarray(values, dtype=np.float64).view()
    result.flags.writeable = False
    return result


@helper
def deformation(H: Floats, F: Floats, G: Floats) -> float:
    """Set F = I + H and G = F⁻ᵀ, and return det F."""
    for i in range(3):
        for j in range(3):
            F[i, j] = H[i, j] + (1.0 if i == j else 0.0)
    for i in range(3):
        for j in range(3):
            a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
            G[i, j] = F[a, c] * F[b, d] - F[a, d] * F[b, c]
    J = F[0, 0] * G[0, 0] + F[0, 1] * G[0, 1] + F[0, 2] * G[0, 2]
    for i in range(3):
        for j in range(3):
            G[i, j] /= J
    return J
