"""Cells that hold the same materials, evaluated together.

Tensors are flat here. A gradient is ``(cells, points, m)`` and holds the m components that the
problem can vary. A stress has all components, because plane strain gives a σzz too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, Indices, chunks
from dolfinx_let._errors import ConvergenceError
from dolfinx_let._kernels.lanes import WIDTH
from dolfinx_let._materials.laminate import PREFIXES, Laminate, local_gradients, substate
from dolfinx_let._materials.protocol import (
    FINITE_STRAIN,
    SMALL_STRAIN,
    Material,
    Response,
    State,
    copy,
    is_symmetric,
    put,
    respond,
    take,
)
from dolfinx_let._materials.virgin import shear_stiffness, virgin_state
from dolfinx_let._points.fbar import FBar
from dolfinx_let._points.layout import Layout
from dolfinx_let._points.tangents import Tangents

_POINTS_IN_CHUNK = 1 << 12

# The C library keeps freed memory up to twice the largest array that it has seen freed. Without
# this one, it would give each chunk's arrays back to the system, and page them in again.
np.empty(1 << 24, np.uint8)


def _chunks(cells: int, points: int) -> Iterator[slice]:
    """Yield whole batches of cells, as many at once as fit in the cache."""
    return chunks(cells, WIDTH * max(1, _POINTS_IN_CHUNK // (WIDTH * points)))


class Block:
    """Cells of one material, or of a laminate of the first material and the laminate of the rest.

    Args:
        layout: The points and components.
        cells: The cells' local indices.
        weights: The volumes of their points, ``(cells, points)``, or one row for all.
        phases: The materials' indices in the composite.
        materials: The materials.
        fractions: Their shares, ``(cells, 1 or points, materials)``, if there are several.
        normals: The normal from each material to those after it, ``(cells, materials, dim)``.

    Attributes:
        tangents: Each point's last tangent.
        prefixes: Where each material's fields are in the laminate's state.
    """

    def __init__(
        self,
        layout: Layout,
        cells: Indices,
        weights: Floats,
        phases: Sequence[int],
        materials: Sequence[Material],
        fractions: Floats | None = None,
        normals: Any = None,
    ) -> None:
        self.layout, self.cells, self.phases, self.materials = layout, cells, phases, materials
        self._weights, self._normals = weights, normals
        self.fractions = (
            np.broadcast_to(1.0, (len(cells), 1, 1)) if fractions is None else fractions
        )
        inner = [PREFIXES[1] * level for level in range(len(materials))]
        self.prefixes = [prefix + PREFIXES[0] for prefix in inner[:-1]] + inner[-1:]
        self._prepare()

    def parts(self) -> Iterator[slice]:
        """Yield chunks of the block's cells that fit in the cache."""
        return _chunks(len(self.cells), self.layout.points)

    def weights(self, part: slice) -> Floats:
        """Return the volumes of some cells' points, ``(cells, points)``."""
        return np.broadcast_to(self._weights, (len(self.cells), self.layout.points))[part]

    def stress(self, part: slice, gradient: Floats, dt: float, replay: bool) -> Floats:
        """Return the stress, and keep the tangent and the trial state.

        With ``replay`` the step starts from the state before the last commit, not after it.
        """
        raise NotImplementedError

    def stress_change(self, part: slice, change: Floats) -> Floats:
        """Return the active components of the linearised stress."""
        return self.tangents.apply(part, change, self._shares(part))

    def material_gradient(self, part: slice, gradient: Floats) -> Floats:
        """Return the gradient that the materials see."""
        return self._fbar(part, gradient).gradient if self.layout.fbar else gradient

    def each_phase(self, part: slice, H: Floats, dt: float) -> Iterator[tuple[Floats, Response]]:
        """Replay the last committed step, and yield each material's own gradient and response."""
        material, old = self._last_step(part)
        new = respond(material, H, old, dt).state if len(self.materials) > 1 else {}
        for level, (phase, prefix) in enumerate(zip(self.materials, self.prefixes, strict=True)):
            own = H
            if level < len(self.materials) - 1:
                own, H = local_gradients(H, substate(new, PREFIXES[1] * level))
            yield own, respond(phase, own, substate(old, prefix), dt)

    def _prepare(self) -> None:
        raise NotImplementedError

    def _last_step(self, part: slice) -> tuple[Material, State]:
        raise NotImplementedError

    def _allocate(self, cells: int, points: int) -> None:
        symmetric = all(map(is_symmetric, self.materials))
        self.tangents = Tangents(self.layout, cells, points, symmetric)

    def _shares(self, part: slice) -> Floats:
        weights = self._weights if len(self._weights) == 1 else self._weights[part]
        return weights / weights.sum(axis=1, keepdims=True)

    def _fbar(self, part: slice, gradient: Floats) -> FBar:
        shares = self._shares(part) if gradient.shape[1] > 1 else np.ones((1, 1))
        return FBar(self._fbar_layout(), gradient, shares)

    def _fbar_layout(self) -> Layout:
        return self.layout

    def _evaluate(
        self,
        material: Material,
        part: slice,
        gradient: Floats,
        state: State,
        dt: float,
        volumes: Floats,
    ) -> Response:
        """Update a material, keep its tangent, and return its response with a flat stress.

        ``volumes`` are those that the rows of ``gradient`` stand for.
        """
        fbar = self._fbar(part, gradient) if self.layout.fbar else None
        H = self.layout.expand(gradient if fbar is None else fbar.gradient)
        response = respond(material, H, state, dt)
        if not response.converged.all():
            raise self._failure(H[~response.converged])
        stress = response.stress.reshape(*gradient.shape[:2], -1)
        if fbar is None:
            self.tangents.store(part, volumes, response.tangent)
            return response._replace(stress=stress)
        self.tangents.store(part, volumes, *fbar.tangent(stress, response.tangent))
        return response._replace(stress=fbar.stress(stress))

    def _material(self, part: slice, points: int) -> Material:
        """Return the material of some cells, with ``points`` rows for each cell."""
        material = self.materials[-1]
        shares = self.fractions[part]
        for level in reversed(range(len(self.materials) - 1)):
            rest = shares[..., level + 1 :].sum(axis=2)
            both = rest + shares[..., level]
            eta = np.divide(rest, both, out=np.ones_like(rest), where=both > 0)
            eta = np.broadcast_to(eta, (len(eta), points)).ravel()
            normal = np.repeat(self._normals[part, level], points, axis=0)
            material = Laminate(self.materials[level], material, eta, normal)
        return material

    def _failure(self, H: Floats) -> ConvergenceError:
        if self.layout.kinematics == FINITE_STRAIN and (np.linalg.det(np.eye(3) + H) <= 0).any():
            return ConvergenceError("a cell is turned inside out (det F ≤ 0)")
        names = " and ".join(type(material).__name__ for material in self.materials)
        kind = "laminate of" if len(self.materials) > 1 else "material"
        return ConvergenceError(f"the {kind} {names} failed at a quadrature point")


class LinearBlock(Block):
    """Linear materials: one stiffness and eigenstress for the block, or for each mixed cell."""

    def _prepare(self) -> None:
        layout, size, m = self.layout, prod(self.layout.shape), len(self.layout.active)
        count, points = len(self.cells) if len(self.materials) > 1 else 1, self.fractions.shape[1]
        self._allocate(count, points)
        self._eigenstress = np.empty((count, points, size))
        self._passive = np.setdiff1d(np.arange(size), layout.active)
        self._out_of_plane = np.empty((count, points, size - m, m))
        for part in _chunks(count, points):
            material, cells = self._material(part, points), part.stop - part.start
            state = material.initial_state(cells * points)
            at_rest, volumes = np.zeros((cells, points, m)), self._volumes(part, count, points)
            response = self._evaluate(material, part, at_rest, state, 1.0, volumes)
            self._eigenstress[part] = response.stress
            tangent = response.tangent.reshape(cells, points, size, size)
            self._out_of_plane[part] = layout.restrict(tangent[:, :, self._passive])

    def _volumes(self, part: slice, count: int, points: int) -> Floats:
        """Return the volumes that some of ``count`` rows of ``points`` tangents stand for."""
        if count == 1:
            copies = len(self.cells) / len(self._weights)
            volumes = copies * self._weights.sum(axis=0, keepdims=True)
        else:
            volumes = self.weights(part)
        return volumes if points > 1 else volumes.sum(axis=1, keepdims=True)

    def _fbar_layout(self) -> Layout:
        # A pore stays linear at finite strain, so it gets B-bar.
        return replace(self.layout, kinematics=SMALL_STRAIN)

    def stress(self, part: slice, gradient: Floats, dt: float, replay: bool) -> Floats:
        """Return σ = C : H + σ⁰."""
        rows = part if len(self._eigenstress) > 1 else slice(1)
        change = self.stress_change(part, gradient)
        if self._passive.size:
            H = self.material_gradient(part, gradient)
            change = self.layout.expand(change).reshape(*gradient.shape[:2], -1)
            change[..., self._passive] = np.einsum("...ab,...b->...a", self._out_of_plane[rows], H)
        return change + self._eigenstress[rows]

    def _last_step(self, part: slice) -> tuple[Material, State]:
        material = self._material(part, self.layout.points)
        return material, material.initial_state((part.stop - part.start) * self.layout.points)


class NonlinearBlock(Block):
    """Any materials: a state and a tangent at each point.

    Attributes:
        state: The state at the last commit.
        previous: The state at the commit before, from which local fields are recomputed.
    """

    def _prepare(self) -> None:
        points = self.layout.points
        self._allocate(len(self.cells), points)
        self._law = self._material(slice(None), points)
        self.restart(virgin_state(self._law, len(self.cells) * points))
        self._jumps = [PREFIXES[1] * level + "jump" for level in range(len(self.materials) - 1)]

    def restart(self, state: State, previous: State | None = None) -> None:
        """Take ``state`` as the committed one."""
        self.state, self.previous = copy(state), copy(state if previous is None else previous)
        self._trial = copy(state)

    def stress(self, part: slice, gradient: Floats, dt: float, replay: bool) -> Floats:
        """Update the material from the committed state."""
        rows = self._rows(part)
        old = self._start(rows, self.previous if replay else self.state)
        response = self._evaluate(self._law, part, gradient, old, dt, self.weights(part))
        put(self._trial, rows, response.state)
        return response.stress

    def damp(self, share: float) -> None:
        """Add a share of the elastic shear stiffness of phases with a history to the tangents."""
        if self._damping_moduli.any():
            moduli = share * self.fractions @ self._damping_moduli
            self.tangents.stiffen(self.weights(slice(None)), moduli)

    @cached_property
    def _damping_moduli(self) -> Floats:
        return np.array([shear_stiffness(m) if m.initial_state(1) else 0.0 for m in self.materials])

    def commit(self) -> None:
        """Accept the trial state."""
        self.state, self.previous = self.previous, self.state
        put(self.state, slice(None), self._trial)

    def revert(self) -> None:
        """Forget the trial state, so that a retry equals a first try."""
        put(self._trial, slice(None), self.state)

    def _rows(self, part: slice) -> slice:
        return slice(part.start * self.layout.points, part.stop * self.layout.points)

    def _start(self, rows: slice, state: State) -> State:
        # A jump vector is only a first guess, and the latest one is the best.
        start = take(state, rows) | {name: self._trial[name][rows] for name in self._jumps}
        for values in start.values():
            values.flags.writeable = False
        return start

    def _last_step(self, part: slice) -> tuple[Material, State]:
        return self._law, self._start(self._rows(part), self.previous)
