"""Seeded random packings of spheres and of short fibres."""

from math import gamma
from typing import Any

import numpy as np

from dolfinx_let._arrays import (
    Floats,
    array,
    flag,
    lengths,
    not_negative,
    point,
    positive,
    seeded,
)
from dolfinx_let._arrays import count as whole
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.shapes.patterns import Fibers, Spheres
from dolfinx_let._memory import require_memory

_MAX_PUSHES = 5000

# The sweeps of Metropolis' method. Fibres are caged by their neighbours, and settle sooner.
_SPHERE_SWEEPS, _FIBER_SWEEPS = 600, 100


def _radius(fraction: Any, radius: Any, filled: float, dim: int) -> float:
    """Return the radius, given the fraction that is ``filled`` if it is 1."""
    if (fraction is None) == (radius is None):
        raise InputError("give either fraction or radius")
    if radius is None:
        radius = (positive("fraction", fraction) / filled) ** (1 / dim)
    return positive("radius", radius)


def _log_normal(n: int, spread: float) -> Floats:
    """Return evenly spaced quantiles of the log-normal distribution, with the mean 1."""
    if not spread:
        return np.ones(n)
    if spread > 1:
        raise InputError(f"spread is the radii's deviation over their mean, up to 1, not {spread}")
    from scipy.special import ndtri

    values = np.exp(np.sqrt(np.log1p(spread**2)) * ndtri((np.arange(n) + 0.5) / n))
    return (values / values.mean()).round(9)


def _pushed_apart(x: Floats, radii: Floats, gap: float, size: Floats) -> Floats | None:
    """Return centres at which no two spheres are closer than the ``gap``, if any are found."""
    from scipy.spatial import KDTree

    for _ in range(_MAX_PUSHES):
        x = x % size % size
        pairs = KDTree(x, boxsize=size).query_pairs(2 * radii.max() + gap, output_type="ndarray")
        i, j = pairs[np.lexsort(pairs.T)].T
        apart = (x[i] - x[j] + size / 2) % size - size / 2
        least, distance = radii[i] + radii[j] + gap, np.linalg.norm(apart, axis=1)
        close = distance < least if np.ptp(radii) else np.ones(len(pairs), bool)
        if not close.any():
            return x
        push = apart[close] * (1.002 * least / distance - 1)[close, None] / 2
        np.add.at(x, i[close], push)
        np.add.at(x, j[close], -push)
    return None


def random_spheres(
    size: Any,
    count: int,
    *,
    fraction: float | None = None,
    radius: float | None = None,
    gap: float = 0.0,
    seed: int = 0,
    origin: Any = None,
    equilibrate: bool = False,
    spread: float = 0.0,
) -> Spheres:
    """Place spheres, or discs in 2D, at random in a periodic box so that none overlap.

    They start at uniformly random places and are pushed apart, which reaches fractions of about
    0.6 in 3D and 0.8 in 2D, and leaves most of them at the least gap from a neighbour. For a fair
    sample, set ``equilibrate``. One seed gives one packing.

    Args:
        size: The edge lengths of the box.
        count: The number of spheres.
        fraction: Their volume fraction. Give this or ``radius``.
        radius: Their mean radius.
        gap: The least distance between two surfaces.
        seed: A whole number from 0 up.
        origin: The lower corner of the box. By default zero.
        equilibrate: Whether they then move at random, until they are arranged as a fluid of hard
            spheres is.
        spread: The standard deviation of the radii over their mean. They are log-normal.
    """
    size, n, random = lengths("size", size), whole("count", count), seeded(seed)
    dim, gap = len(size), not_negative("gap", gap)
    require_memory(
        f"a packing of {n} spheres", (2e4 if flag("equilibrate", equilibrate) else 2e3) * n
    )
    scales = _log_normal(n, not_negative("spread", spread))
    filled = n * np.pi ** (dim / 2) / gamma(dim / 2 + 1) / size.prod()
    radii = scales * _radius(fraction, radius, filled * (scales**dim).mean(), dim)
    if 2 * radii.max() + gap > size.min():
        raise InputError("a sphere would overlap its own periodic image; use more, smaller ones")
    dense = filled * ((radii + gap / 2) ** dim).mean()
    fits = dense < (0.85 if dim == 2 else 0.64) + 0.1 * bool(spread)
    x = _pushed_apart(random.random_sample((n, dim)) * size, radii, gap, size) if fits else None
    if x is None:
        raise InputError(
            f"cannot pack {n} spheres at random to a fraction, with gaps, of {dense:.3g}"
        )
    if equilibrate:
        from dolfinx_let._geometry.shapes.rods import Rods, shake

        rods = Rods(np.pad(x, ((0, 0), (0, 3 - dim))), np.zeros((n, 3)), radii + gap / 2, size)
        shake(rods, _SPHERE_SWEEPS, random)
        x = rods.centers[:, :dim]
    return Spheres(x + (0 if origin is None else point("origin", origin, dim)), radii)


def _principal(tensor: Any) -> tuple[Floats, Floats]:
    """Check an orientation tensor, and return its principal values, and its axes in rows."""
    given = (
        np.full(3, 1 / 3) if tensor is None else array("orientation_tensor", tensor, (3,), (3, 3))
    )
    given = np.diag(given) if given.ndim == 1 else given
    values, axes = np.diag(given), np.eye(3)
    if (given != np.diag(values)).any():
        values, axes = np.linalg.eigh(given)
        axes = (axes * np.sign(np.array([1, np.e, np.pi]) @ axes)).T
    if np.abs(given - given.T).max() > 1e-3 or values.min() < -1e-3 or abs(values.sum() - 1) > 0.02:
        raise InputError(
            "orientation_tensor must be symmetric, with principal values from 0 up that add up to "
            f"1, but they are {values.round(4).tolist()}"
        )
    values = np.where(values > 1e-6, values, 0).round(9)
    return values / values.sum(), np.ascontiguousarray(axes.round(11))


def random_fibers(
    size: Any,
    count: int,
    *,
    aspect_ratio: float,
    fraction: float | None = None,
    radius: float | None = None,
    orientation_tensor: Any = None,
    gap: float = 0.0,
    seed: int = 0,
    origin: Any = None,
) -> Fibers:
    """Place equal, straight fibres at random in a periodic box so that none overlap.

    They are pushed apart while they keep the orientation tensor, and then move at random. With no
    preferred direction, the fraction reaches 0.38 at an aspect ratio of 10, and 0.21 at 20.
    One seed gives one packing.

    Args:
        size: The edge lengths of the box.
        count: The number of fibres.
        aspect_ratio: Their length over their diameter.
        fraction: Their volume fraction. Give this or ``radius``.
        radius: Their radius.
        orientation_tensor: The mean of p ⊗ p over their directions p, or its diagonal. It is met
            exactly. By default no direction is preferred.
        gap: The least distance between two surfaces.
        seed: A whole number from 0 up.
        origin: The lower corner of the box. By default zero.
    """
    from dolfinx_let._geometry.shapes.rods import Principal, Rods, align, push_apart, shake

    size, n, random = lengths("size", size, 3), whole("count", count), seeded(seed)
    aspect = positive("aspect_ratio", aspect_ratio)
    tensor = Principal(*_principal(orientation_tensor))
    if aspect < 1:
        raise InputError(f"aspect_ratio is the length over the diameter, at least 1, not {aspect}")
    require_memory(f"a packing of {n} fibres", (5e3 + 50 * min(aspect, 1e3) ** 2) * n)
    filled = 2 * np.pi * aspect * n / size.prod()
    radius = _radius(fraction, radius, filled, 3)
    # In units of the box and rounded, the start is the same on every machine.
    unit, reach = size.max(), radius + not_negative("gap", gap) / 2
    half, reach = (round(length / unit, 12) + 1e-12 for length in (aspect * radius, reach))
    if half > 2 * size.min() / unit:
        raise InputError(
            "the fibres are over four times as long as the box; use more, smaller ones"
        )
    directions = (random.standard_normal((n, 3)) * np.sqrt(tensor.values) @ tensor.axes).round(9)
    halves = half * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    rods = Rods(random.random_sample((n, 3)) * size / unit, halves, np.full(n, reach), size / unit)
    if not align(rods, tensor, half):
        raise InputError(f"{n} fibres are too few for this orientation tensor")
    dense = filled * radius * (reach * unit) ** 2
    if dense > 0.7 or not push_apart(rods, tensor, half):
        raise InputError(
            f"cannot pack {n} fibres of this aspect ratio and orientation to a fraction, with "
            f"gaps, of {dense:.3g}"
            + ". They are longer than the box; use more, smaller ones"
            * bool(2 * half * unit > size.min())
        )
    shake(rods, _FIBER_SWEEPS, random)
    corner = 0 if origin is None else point("origin", origin, 3)
    return Fibers(corner + unit * rods.centers, rods.halves, radius, 2 * aspect * radius)
