"""Grains from an orientation in each voxel. A symmetry is the rotations that keep a lattice."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, Indices, chunks
from dolfinx_let._geometry.grains.orientations import nearest_rotations

_AT_ONCE = 1 << 16


def _likeness(first: Floats, second: Floats, symmetry: Floats) -> Floats:
    """Return 1 + 2 cos of the angle from each first orientation to each form of the second."""
    return (first @ second.swapaxes(1, 2)).reshape(-1, 9) @ symmetry.reshape(-1, 9).T


def _by_phase(phases: Indices, symmetries: Mapping[int, Floats]) -> Any:
    for phase, symmetry in symmetries.items():
        own = np.flatnonzero(phases == phase)
        yield from ((own[part], symmetry) for part in chunks(len(own), _AT_ONCE))


def segment(
    axes: Floats, phases: Indices, symmetries: Mapping[int, Floats], degrees: float
) -> Indices:
    """Label from 1 the regions of one phase in which neighbours differ by under ``degrees``.

    ``axes`` has a row for each voxel of ``phases``. A phase without a symmetry gets the label 0.
    """
    from scipy.sparse import coo_array, csgraph

    numbers, flat, pairs = np.arange(phases.size).reshape(phases.shape), phases.ravel(), []
    for axis in range(phases.ndim):
        a, b = (np.delete(numbers, end, axis).ravel() for end in (0, -1))
        joined = np.zeros(len(a), bool)
        for own, symmetry in _by_phase(np.where(flat[a] == flat[b], flat[a], -1), symmetries):
            best = _likeness(axes[a[own]], axes[b[own]], symmetry).max(axis=1)
            joined[own] = best > 1 + 2 * np.cos(np.radians(degrees))
        pairs.append([a[joined], b[joined]])
    a, b = np.hstack(pairs)
    graph = coo_array((np.ones(len(a), bool), (a, b)), shape=(flat.size, flat.size))
    regions, known = csgraph.connected_components(graph, False)[1], np.isin(flat, list(symmetries))
    labels = np.zeros(flat.size, np.int32)
    labels[known] = np.unique(regions[known], return_inverse=True)[1] + 1
    return labels.reshape(phases.shape)


def mean_orientations(
    axes: Floats, phases: Indices, labels: Indices, symmetries: Mapping[int, Floats]
) -> tuple[Indices, Floats, Indices]:
    """Return each label but 0, its mean orientation and its phase. Arrays have a row a voxel."""
    names, first, grain = np.unique(labels, return_index=True, return_inverse=True)
    means = axes[first]
    # The first voxel may be an outlier, so the second round starts from the mean.
    for _ in range(2):
        sums = np.zeros(means.shape)
        for own, symmetry in _by_phase(phases[first][grain], symmetries):
            nearest = _likeness(means[grain[own]], axes[own], symmetry).argmax(axis=1)
            np.add.at(sums, grain[own], symmetry[nearest] @ axes[own])
        means = nearest_rotations(sums)
    return names[names != 0], means[names != 0], phases[first][names != 0]
