"""All quadrature points of one rank: their materials and their state."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.cutting.cuts import MIXED, Cuts
from dolfinx_let._materials.laminate import PREFIXES, substate
from dolfinx_let._materials.protocol import (
    CONDUCTION,
    Material,
    State,
    is_linear,
    is_symmetric,
    put,
    take,
)
from dolfinx_let._materials.virgin import shear_stiffness
from dolfinx_let._materials.void import is_pore
from dolfinx_let._model.composite import Composite
from dolfinx_let._model.identity import ByIdentity
from dolfinx_let._parallel import total
from dolfinx_let._points.blocks import Block, LinearBlock, NonlinearBlock
from dolfinx_let._points.layout import Layout


class History(NamedTuple):
    """Views of the state of one material, or of one level of laminates, in one block.

    Attributes:
        name: What it is, the same in every block and on every rank.
        material: The material; None for a laminate's jump vectors.
        points: The local points that hold it.
        rows: Their rows in the arrays.
        state: The state at the last commit.
        previous: The state at the commit before.
    """

    name: str
    material: Material | None
    points: Indices
    rows: Indices
    state: State
    previous: State


def _groups(keys: Indices) -> list[Indices]:
    """Return the ascending indices of each distinct key."""
    # NumPy sorts 16-bit keys by radix, several times faster.
    keys = keys.astype(np.int16) if keys.max(initial=0) < 2**15 else keys
    order = np.argsort(keys, kind="stable").astype(np.int32)
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


class MaterialPoints:
    """The composite at the quadrature points. Only ``fractions`` communicates.

    Args:
        composite: The materials.
        cuts: What each cell holds.
        weights: The volume of each point, ``(cells, points)``; one row if all cells are alike.
        dim: The size of the gradient that the problem can vary.
        fbar: Whether to use F-bar. It means nothing in conduction.
        laws: What acts for each of the composite's materials, if not that material itself.

    Attributes:
        blocks: The cells, grouped by their materials.
        linear: Whether all materials are linear, on every rank.
        symmetric: Whether all have symmetric tangents.
        has_history: Whether any has a state.
        pore: What stands in for the voids, if there are any.
        dt: The duration of the step being solved.
        replay: Whether to evaluate the last committed step again, rather than a new one.
    """

    def __init__(
        self,
        composite: Composite,
        cuts: Cuts,
        weights: Floats,
        dim: int,
        fbar: bool,
        laws: Sequence[Material] | None = None,
    ) -> None:
        self.composite, self.cuts, self._weights = composite, cuts, weights
        self._laws = laws or composite._laws
        kinematics = self._laws[0].kinematics
        self.layout = Layout(kinematics, weights.shape[1], dim, fbar and kinematics != CONDUCTION)
        self.linear = all(map(is_linear, self._laws))
        self.symmetric = all(map(is_symmetric, self._laws))
        self.has_history = any(law.initial_state(1) for law in self._laws)
        self.pore = next(filter(is_pore, self._laws), None)
        self.dt = self.last_dt = 0.0
        self.replay = False
        self.blocks = [
            self._block(cells, [cuts.phase[cells[0]]])
            for cells in _groups(cuts.phase)
            if cuts.phase[cells[0]] != MIXED
        ]
        for rows in _groups(np.unique(cuts.phases, axis=0, return_inverse=True)[1].ravel()):
            phases = [phase for phase in cuts.phases[rows[0]] if phase != MIXED]
            # Pores come off first, so that the solids of a cell form a laminate among themselves.
            pores = [is_pore(self._laws[phase]) for phase in phases]
            order = np.argsort(np.logical_not(pores), kind="stable")
            # A 3×3 gradient on a plane mesh lets the jump leave the plane.
            normals = np.zeros((len(rows), len(order), dim))
            normals[..., : cuts.normals.shape[2]] = cuts.normals[rows][:, order]
            normals[:, : sum(pores), 0] = 1
            phases, geometry = (
                [phases[k] for k in order],
                (cuts.fractions[rows][..., order], normals),
            )
            self.blocks.append(self._block(cuts.cells[rows].astype(np.int32), phases, *geometry))

    def _block(self, cells: Indices, phases: list[int], *geometry: Floats) -> Block:
        materials = [self._laws[phase] for phase in phases]
        kind = LinearBlock if all(map(is_linear, materials)) else NonlinearBlock
        weights = self._weights if len(self._weights) == 1 else self._weights[cells]
        return kind(self.layout, cells, weights, phases, materials, *geometry)

    def virgin(self, laws: Sequence[Material] | None = None) -> "MaterialPoints":
        """Return the same points with no history, and perhaps with other ``laws``."""
        dim, fbar = self.layout.dim, self.layout.fbar
        return MaterialPoints(self.composite, self.cuts, self._weights, dim, fbar, laws)

    @property
    def stateful(self) -> list[NonlinearBlock]:
        """The blocks that have a state."""
        return [block for block in self.blocks if isinstance(block, NonlinearBlock)]

    def parts(self) -> Iterator[tuple[Block, slice]]:
        """Yield all cells, in chunks of one block."""
        return ((block, part) for block in self.blocks for part in block.parts())

    def stress(self, block: Block, part: slice, gradient: Floats) -> Floats:
        """Return all components of the stress, and keep the tangent and the trial state."""
        return block.stress(part, gradient, self.last_dt if self.replay else self.dt, self.replay)

    def damp(self, share: float) -> None:
        """Add a share of the elastic shear stiffness of laws with a history to the tangents."""
        for block in self.stateful if share else ():
            block.damp(share)

    def commit(self) -> None:
        """Accept the state of the last evaluation."""
        self.last_dt = self.dt
        for block in self.stateful:
            block.commit()

    def revert(self) -> None:
        """Forget all evaluations since the last commit."""
        for block in self.stateful:
            block.revert()

    def fractions(self, comm: MPI.Comm, volume: float) -> ByIdentity[float]:
        """Return each material's share of ``volume``, summed over all ranks."""
        result = np.zeros(len(self.composite.materials))
        for block in self.blocks:
            if len(block.phases) == 1 and len(self._weights) == 1:
                result[block.phases] += len(block.cells) * self._weights.sum()
            else:
                shares = block.weights(slice(None))[..., None] * block.fractions
                result[block.phases] += shares.sum(axis=(0, 1))
        return ByIdentity(self.composite.materials, (total(comm, result) / volume).tolist())

    def tangent_integral(self) -> Floats:
        """Return the integral of the last tangent over this rank, ``(m, m)``."""
        m = len(self.layout.active)
        return sum((block.tangents.integral() for block in self.blocks), np.zeros((m, m)))

    def largest_modulus(self) -> float:
        """Return the size of the stiffest point's last tangent on this rank."""
        return max((block.tangents.largest() for block in self.blocks), default=0.0)

    def pore_modulus(self) -> float:
        """Return the token shear stiffness of the pores, or zero if there are none."""
        return 0.0 if self.pore is None else shear_stiffness(self.pore)

    def inherit(self, old: "MaterialPoints") -> None:
        """Keep the history of each material wherever it still is. Elsewhere it starts virgin."""
        if self.layout.kinematics != old.layout.kinematics or (old.linear and not self.linear):
            raise InputError(
                "moving keeps the forms, so it cannot change the kinematics or make a linear "
                "composite nonlinear; build a new object instead"
            )
        sources: dict[int, list[History]] = {}
        for history in old.histories():
            if history.material is not None:
                sources.setdefault(id(history.material), []).append(history)
        for history in self.histories():
            for source in sources.get(id(history.material), []):
                _, here, there = np.intersect1d(
                    history.points, source.points, True, return_indices=True
                )
                put(history.state, history.rows[here], take(source.state, source.rows[there]))
        for block in self.stateful:
            block.restart(block.state)

    def histories(self) -> Iterator[History]:
        """Yield the state of each material in each block, and of each level of its laminate."""
        n = self.layout.points
        for block in self.stateful:
            points = (block.cells[:, None].astype(np.int64) * n + np.arange(n)).ravel()
            ages = block.state, block.previous
            for level, (phase, prefix) in enumerate(zip(block.phases, block.prefixes, strict=True)):
                shares = np.broadcast_to(block.fractions[..., level], (len(block.cells), n))
                rows, own = np.flatnonzero(shares), [substate(age, prefix) for age in ages]
                if own[0]:
                    yield History(
                        f"material-{phase}", block.materials[level], points[rows], rows, *own
                    )
                if level < len(block.phases) - 1:
                    jumps = ({"jump": age[PREFIXES[1] * level + "jump"]} for age in ages)
                    yield History(f"laminate-{level}", None, points, np.arange(len(points)), *jumps)
