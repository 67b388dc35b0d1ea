"""Seeded random packings of equal spheres."""

from math import gamma
from typing import Any

import numpy as np

from dolfinx_let._arrays import count as whole
from dolfinx_let._arrays import lengths, number, point, positive
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.shapes.patterns import Spheres
from dolfinx_let._memory import require_memory

_MAX_SWEEPS = 5000


def random_spheres(
    size: Any,
    count: int,
    *,
    fraction: float | None = None,
    radius: float | None = None,
    gap: float = 0.0,
    seed: int = 0,
    origin: Any = None,
) -> Spheres:
    """Place spheres, or discs in 2D, at random in a periodic box so that none overlap.

    They start at uniformly random places and are pushed apart, which reaches fractions of about
    0.6 in 3D and 0.8 in 2D, and leaves many pairs at the least gap. One seed gives one packing.

    Args:
        size: The edge lengths of the box.
        count: The number of spheres.
        fraction: Their volume fraction. Give this or ``radius``.
        radius: Their radius.
        gap: The least distance between two surfaces.
        seed: A whole number from 0 up.
        origin: The lower corner of the box. By default zero.
    """
    from scipy.spatial import KDTree

    size, n = lengths("size", size), whole("count", count)
    dim = len(size)
    require_memory(f"a packing of {n} spheres", 2000.0 * n)
    if (fraction is None) == (radius is None):
        raise InputError("give either fraction or radius")
    if number("gap", gap) < 0 or number("seed", seed) < 0 or seed != int(seed):
        raise InputError("gap must not be negative, and seed must be a whole number from 0 up")
    filled = n * np.pi ** (dim / 2) / gamma(dim / 2 + 1) / size.prod()
    if radius is None:
        radius = (positive("fraction", fraction) / filled) ** (1 / dim)
    distance = 2 * positive("radius", radius) + gap
    if distance > size.min():
        raise InputError("each sphere would overlap its own periodic image; use more, smaller ones")
    dense = filled * (distance / 2) ** dim

    # The legacy generator is the one whose stream NumPy promises never to change.
    x = np.random.RandomState(int(seed) % 2**32).random_sample((n, dim)) * size
    for _ in range(_MAX_SWEEPS if dense < (0.85 if dim == 2 else 0.64) else 0):
        x = x % size % size
        pairs = KDTree(x, boxsize=size).query_pairs(distance, output_type="ndarray")
        if not len(pairs):
            return Spheres(x + (0 if origin is None else point("origin", origin, dim)), radius)
        i, j = pairs[np.lexsort(pairs.T)].T
        apart = (x[i] - x[j] + size / 2) % size - size / 2
        push = apart * (1.002 * distance / np.linalg.norm(apart, axis=1, keepdims=True) - 1) / 2
        np.add.at(x, i, push)
        np.add.at(x, j, -push)
    raise InputError(f"cannot pack {n} spheres at random to a fraction, with gaps, of {dense:.3g}")
