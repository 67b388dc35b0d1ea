"""The memory that cells take, known before it is asked for. benchmarks/memory.py checks it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_let._geometry.cutting.cuts import MIXED, Cuts
from dolfinx_let._materials.law import CompactLaw, Law, Phase
from dolfinx_let._materials.protocol import FINITE_STRAIN, SMALL_STRAIN
from dolfinx_let._points.blocks import CompactBlock
from dolfinx_let._points.layout import Layout


class Footprint(NamedTuple):
    """Bytes on one rank.

    Attributes:
        kept: What the cells keep all the time.
        solving: What a solve takes besides.
        vector: One vector of unknowns.
        state: One copy of all state variables.
    """

    kept: float
    solving: float
    vector: float
    state: float


def solver_bytes(dim: int, unknowns: int, on_grid: bool) -> tuple[float, float]:
    """Return what the back end keeps for each cell, and what a linear solve takes besides."""
    if on_grid:
        return 25 + 17 * unknowns, 58 * unknowns
    return 100 * 3**dim + 200 * unknowns, 70 * unknowns


def _state(law: Law) -> int:
    """Return the numbers that are stored of one point's state."""
    return sum(v.size for v in law.initial_state(1).values()) - 3 * len(law.symmetric_state)


def _tangent(layout: Layout, points: int, symmetric: bool) -> int:
    """Return the numbers in the stored tangents of a cell."""
    m = len(layout.active)
    size = layout.dim * (layout.dim + 1) // 2 if layout.kinematics == SMALL_STRAIN else m
    coupling = (points * (2 - symmetric) + 1 + m) * m * layout.operator.couples
    return points * (size * (size + 1) // 2 if symmetric else m * m) + coupling


def _whole_cell(layout: Layout, phase: Phase, phases: Sequence[Phase]) -> int:
    """Return the numbers that a cell of one phase keeps."""
    law, points = phase.law, layout.points
    if law.linear:
        stored = points if phase.varying else 1
        shared = not phase.varying and phase.of_grains is None
        return 0 if shared else _tangent(layout, stored, law.symmetric) + 9 * stored
    if isinstance(law, CompactLaw) and CompactBlock.suits(layout, [law], phases):
        own = layout.operator.couples and layout.kinematics == FINITE_STRAIN
        return points * (law.numbers + own + 2 * _state(law))
    return _tangent(layout, points, law.symmetric) + points * 3 * (
        _state(law) + 2 * layout.plane_stress
    )


def footprint(phases: Sequence[Phase], cuts: Cuts, layout: Layout) -> Footprint:
    """Return that of a unit cell with these cuts."""
    dim, points = cuts.normals.shape[2], layout.points
    unknowns, linear = len(layout.active) // layout.dim, all(p.law.linear for p in phases)
    counts = np.bincount(cuts.phase + 1, minlength=len(phases) + 1)[1:]
    numbers = float(counts @ [_whole_cell(layout, phase, phases) for phase in phases])

    # The last entry of these tables is that of an absent layer.
    states = np.array([*(_state(phase.law) for phase in phases), 0])
    stateful = np.array([*(not phase.law.linear for phase in phases), False])[cuts.phases].any(
        axis=1
    )
    layers, symmetric = (cuts.phases != MIXED).sum(axis=1), all(p.law.symmetric for p in phases)
    of_laminates = float(states[cuts.phases].sum())
    numbers += stateful.sum() * _tangent(layout, points, symmetric) + 3 * points * of_laminates
    numbers += 2 * layout.rows * points * (layers[stateful] - 1).sum()
    numbers += (~stateful).sum() * (_tangent(layout, 1, symmetric) + 9)
    numbers += 6 * (cuts.phases.size + layers.sum())

    # A piece has extras at half of its corners, which it shares, and half a joint.
    vector = 8.0 * unknowns * (cuts.count + len(cuts.home))
    kept, solving = np.multiply(solver_bytes(dim, unknowns, layout.products_only), cuts.count)
    kept += len(cuts.home) * 2**dim * (130 + 10 * unknowns)
    solving += len(cuts.home) * 64 * unknowns + 2 * vector * (not linear)
    if not linear and not layout.products_only:
        kept += 8 * points * len(layout.active) * cuts.count
    state = 8 * points * (float(counts @ states[:-1]) + of_laminates)
    return Footprint(kept + 8 * numbers, solving, vector, state)
