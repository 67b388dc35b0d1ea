"""Hard rods in a periodic box: pushed apart, and shaken by Metropolis' method.

A rod is all points within its radius of a segment, from centre − half to centre + half. A sphere is
a rod with no length. A seed must give one packing everywhere, so the arithmetic is reproducible.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats, Indices, Mask
from dolfinx_let._kernels.compiled import exact_helper, kernel

_SWEEPS_FOR_EACH_LIST = 5

# Pushing aims at this much more than the least distance, so that it ends.
_MARGIN = 1.01
_MOBILITY, _MOST_PUSHES = 0.1, 12_000

# The share of their velocity that rods keep. Those that cannot tilt past each other, because they
# all lie in one plane, need to be livelier.
_MOMENTUM, _PLANAR_MOMENTUM = 0.95, 0.99


class Rods(NamedTuple):
    """Centres and halves, ``(n, 3)``, the radii, and the two or three edges of the box."""

    centers: Floats
    halves: Floats
    radii: Floats
    size: Floats


class Principal(NamedTuple):
    """An orientation tensor's principal values, and its axes in rows."""

    values: Floats
    axes: Floats


class _Pairs(NamedTuple):
    """Each rod, ascending, with each of its neighbours, and the shift to that one's image."""

    own: Indices
    other: Indices
    shift: Floats


@exact_helper
def _dot(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@exact_helper
def _closest(rods: Rods, pairs: _Pairs, k: int) -> tuple[Any, float, float]:
    """Return the shortest way from a neighbour's segment to a rod's, where it ends on the rod's.

    Last comes the least distance that the two may have.
    """
    i, j, x, shift = pairs.own[k], pairs.other[k], rods.centers, pairs.shift[k]
    r = x[i, 0] - x[j, 0] - shift[0], x[i, 1] - x[j, 1] - shift[1], x[i, 2] - x[j, 2] - shift[2]
    a, b, least = rods.halves[i], rods.halves[j], rods.radii[i] + rods.radii[j]
    aa = _dot(a, a)
    if aa == 0:
        return r, 0.0, least
    ab, bb, ar, br = _dot(a, b), _dot(b, b), _dot(a, r), _dot(b, r)
    skew = aa * bb - ab * ab
    s = (ab * br - bb * ar) / skew if skew > 1e-12 * aa * bb else -ar / (2 * aa)
    t = min(max((br + min(max(s, -1.0), 1.0) * ab) / bb, -1.0), 1.0)
    s = min(max((t * ab - ar) / aa, -1.0), 1.0)
    way = r[0] + s * a[0] - t * b[0], r[1] + s * a[1] - t * b[1], r[2] + s * a[2] - t * b[2]
    return way, s, least


def _are_near(rods: Rods, pairs: _Pairs, skin: float) -> Mask:
    near = np.empty(len(pairs.own), np.bool_)
    for k in range(len(near)):
        way, _, least = _closest(rods, pairs, k)
        near[k] = np.sqrt(_dot(way, way)) < least + skin
    return near


def _sweeps(rods: Rods, pairs: _Pairs, starts: Indices, moves: Floats) -> int:
    """Make each move that leads to no overlap, and count them."""
    x, made = rods.centers, 0
    for sweep in range(len(moves)):
        for i in range(len(x)):
            before, free = (x[i, 0], x[i, 1], x[i, 2]), True
            for a in range(moves.shape[2]):
                x[i, a] += moves[sweep, i, a]
            for k in range(starts[i], starts[i + 1]):
                way, _, least = _closest(rods, pairs, k)
                if _dot(way, way) < least * least:
                    x[i, 0], x[i, 1], x[i, 2], free = before[0], before[1], before[2], False
                    break
            made += free
    return made


def _align(halves: Floats, tensor: Principal, length: float) -> float:
    """Turn rods of this half ``length`` towards an orientation tensor. Return how far it was."""
    (target, axes), error = tensor, 0.0
    own, change = np.empty(halves.shape), np.zeros((3, 3))
    for i in range(len(halves)):
        scale = 1 / np.sqrt(_dot(halves[i], halves[i]))
        for a in range(3):
            own[i, a] = scale * _dot(axes[a], halves[i])
    for a in range(3):
        for b in range(3):
            excess = -target[a] * (a == b)
            for i in range(len(halves)):
                excess += own[i, a] * own[i, b] / len(halves)
            error = max(error, abs(excess))
            if target[a] > 0 and target[b] > 0:
                change[a, b] = min(max(-excess / (target[a] + target[b]), -0.3), 0.3)
    for i in range(len(halves)):
        p = own[i, 0], own[i, 1], own[i, 2]
        for a in range(3):
            own[i, a] = (p[a] + _dot(change[a], p)) * (target[a] > 0)
        scale = length / np.sqrt(_dot(own[i], own[i]))
        for a in range(3):
            halves[i, a] = scale * _dot(axes[:, a], own[i])
    return error


def _push(rods: Rods, pairs: _Pairs, velocity: Floats) -> bool:
    """Move and turn the rods by their overlaps, with momentum, unless there are none."""
    overlaps = False
    for k in range(len(pairs.own)):
        way, s, least = _closest(rods, pairs, k)
        distance = max(np.sqrt(_dot(way, way)), 1e-9 * least)
        overlaps |= distance < least
        force = _MOBILITY * max(_MARGIN * least / distance - 1, 0.0)
        for a in range(3):
            velocity[0, pairs.own[k], a] += force * way[a]
            velocity[1, pairs.own[k], a] += 3 * s * force * way[a]
    for i in range(len(rods.centers) * overlaps):
        half = rods.halves[i]
        along = _dot(velocity[1, i], half) / _dot(half, half)
        for a in range(3):
            velocity[1, i, a] -= along * half[a]
            rods.centers[i, a] += velocity[0, i, a]
            half[a] += velocity[1, i, a]
    return overlaps


_are_near, _sweeps, _align, _push = (
    kernel(function, reproducible=True) for function in (_are_near, _sweeps, _align, _push)
)


def _neighbours(rods: Rods, skin: float) -> _Pairs:
    """Move the rods into the box, and list the pairs whose surfaces are within ``skin``."""
    from scipy.spatial import KDTree

    size, x = rods.size, rods.centers[:, : len(rods.size)]
    x %= size
    reach = 2 * (np.linalg.norm(rods.halves, axis=1) + rods.radii).max() + skin
    tree, found = KDTree(x), []
    for steps in product(*(range(-n, n + 1) for n in np.ceil(reach / size).astype(int))):
        images = x + steps * size
        near = np.flatnonzero((np.abs(images - size / 2) < size / 2 + reach).all(axis=1))
        close = tree.sparse_distance_matrix(KDTree(images[near]), reach, output_type="ndarray")
        own, other = close["i"].astype(np.int64), near[close["j"]]
        shift = np.zeros((len(own), 3))
        shift[:, : len(size)] = steps * size
        kept = _are_near(rods, _Pairs(own, other, shift), skin) & ((own != other) | any(steps))
        found.append((own[kept], other[kept], shift[kept]))
    own, other, shift = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((other, own))
    return _Pairs(own[order], other[order], shift[order])


def shake(rods: Rods, sweeps: int, random: np.random.RandomState) -> None:
    """Move rods that do not overlap at random, so that every such arrangement is as likely."""
    (n, _), dim = rods.centers.shape, len(rods.size)
    step = longest = 0.25 * float(np.median(rods.radii))
    for _ in range(sweeps // _SWEEPS_FOR_EACH_LIST):
        pairs = _neighbours(rods, 2 * _SWEEPS_FOR_EACH_LIST * step * np.sqrt(dim))
        moves = step * (2 * random.random_sample((_SWEEPS_FOR_EACH_LIST, n, dim)) - 1)
        made = _sweeps(rods, pairs, np.searchsorted(pairs.own, np.arange(n + 1)), moves)
        step = min(step * (0.6 + made / moves[..., 0].size), longest)
        if step < 1e-4 * longest:
            break
    rods.centers[:, :dim] %= rods.size


def align(rods: Rods, tensor: Principal, length: float) -> bool:
    """Give rods of this half ``length`` an orientation tensor, if that can be done."""
    return any(_align(rods.halves, tensor, length) < 1e-9 for _ in range(2000))


def push_apart(rods: Rods, tensor: Principal, length: float) -> bool:
    """Remove the overlaps of aligned rods, and keep their tensor. Return whether that succeeded."""
    velocity, skin = np.zeros((2, *rods.centers.shape)), 3 * float(rods.radii.max())
    listed = np.full(velocity.shape, np.inf)
    momentum = _PLANAR_MOMENTUM if np.count_nonzero(tensor.values) == 2 else _MOMENTUM
    for _ in range(_MOST_PUSHES):
        moved = np.sqrt(((listed - rods[:2]) ** 2).sum(axis=2)).sum(axis=0)
        if moved.max() > 0.45 * skin:
            pairs, listed = _neighbours(rods, skin), np.array(rods[:2])
        velocity *= momentum
        if _push(rods, pairs, velocity):
            _align(rods.halves, tensor, length)
            continue
        align(rods, tensor, length)
        if not len(_neighbours(rods, 0.0).own):
            return True
        listed[:] = np.inf
    return False
