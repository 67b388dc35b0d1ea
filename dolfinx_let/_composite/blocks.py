"""Cells that hold the same materials, evaluated together.

Tensors are flat here. A gradient is ``(cells, points, m)`` and holds the m components that the
problem can vary. A stress has all components, because plane strain gives a σzz too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numba import njit

from dolfinx_let._arrays import Floats, Indices, chunks
from dolfinx_let._errors import ConvergenceError
from dolfinx_let._materials.laminate import PREFIXES, Laminate, local_gradients, substate
from dolfinx_let._materials.protocol import (
    FINITE_STRAIN,
    SHAPES,
    Material,
    Response,
    State,
    copy,
    put,
    respond,
    take,
)

_POINTS_IN_CHUNK = 1 << 12


@dataclass(frozen=True, eq=False)
class Layout:
    """The points in a cell, and the components of the gradient that the problem can vary."""

    kinematics: str
    points: int
    dim: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a material's gradient."""
        return SHAPES[self.kinematics]

    @property
    def active(self) -> Indices:
        """The flat indices of the components that can vary."""
        indices = np.arange(prod(self.shape)).reshape(self.shape)
        return indices[(slice(self.dim),) * indices.ndim].ravel()

    def expand(self, flat: Floats) -> Floats:
        """Return the tensors ``(n, *shape)`` with the active components ``flat``."""
        if self.dim == 3:
            return flat.reshape(-1, *self.shape)
        full = np.zeros((flat.size // flat.shape[-1], prod(self.shape)))
        full[:, self.active] = flat.reshape(len(full), -1)
        return full.reshape(-1, *self.shape)

    def restrict(self, flat: Floats, axes: int = 1) -> Floats:
        """Return the active components along the last ``axes`` axes."""
        if self.dim < 3:
            for axis in range(-axes, 0):
                flat = flat.take(self.active, axis)
        return flat


@njit(cache=True, fastmath=True)
def _multiply(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply at each point; the points of a cell may share one matrix."""
    result = np.empty((*vectors.shape[:2], matrices.shape[2]))
    shared = matrices.shape[1] == 1
    for c in range(vectors.shape[0]):
        for q in range(vectors.shape[1]):
            p = 0 if shared else q
            for a in range(matrices.shape[2]):
                value = 0.0
                for b in range(matrices.shape[3]):
                    value += matrices[c, p, a, b] * vectors[c, q, b]
                result[c, q, a] = value
    return result


def multiply(matrices: Floats, vectors: Floats) -> Floats:
    """Apply ``matrices``, ``(1 or cells, 1 or points, a, b)``, to ``(cells, points, b)``."""
    if matrices.shape[:2] == (1, 1):
        flat = vectors.reshape(-1, vectors.shape[2]) @ matrices[0, 0].T
        return flat.reshape(*vectors.shape[:2], -1)
    return _multiply(np.ascontiguousarray(matrices), np.ascontiguousarray(vectors))


class Block:
    """Cells of one material, or of a laminate of the first material and the laminate of the rest.

    Args:
        layout: The points and components.
        cells: The cells' local indices.
        phases: The materials' indices in the composite.
        materials: The materials.
        fractions: Their shares, ``(cells, 1 or points, materials)``, if there are several.
        normals: The normal from each material to those after it, ``(cells, materials, dim)``.
    """

    _tangent: Floats

    def __init__(
        self,
        layout: Layout,
        cells: Indices,
        phases: Sequence[int],
        materials: Sequence[Material],
        fractions: Floats | None = None,
        normals: Any = None,
    ) -> None:
        self.layout, self.cells, self.phases, self.materials = layout, cells, phases, materials
        whole = np.broadcast_to(1.0, (len(cells), 1, 1))
        self.fractions, self._normals = whole if fractions is None else fractions, normals
        # Where each material's fields are in the laminate's state.
        inner = [PREFIXES[1] * level for level in range(len(materials))]
        self.prefixes = [prefix + PREFIXES[0] for prefix in inner[:-1]] + inner[-1:]
        self._prepare()

    def parts(self) -> Iterator[slice]:
        """Yield chunks of the block's cells that fit in the cache."""
        return chunks(len(self.cells), max(1, _POINTS_IN_CHUNK // self.layout.points))

    def stress(self, part: slice, gradient: Floats, dt: float, replay: bool) -> Floats:
        """Return the stress, and keep the tangent and the trial state.

        With ``replay`` the step starts from the state before the last commit, not after it.
        """
        raise NotImplementedError

    def tangent(self, part: slice) -> Floats:
        """Return the last tangent, ``(1 or cells, 1 or points, m, m)``."""
        return self._tangent if len(self._tangent) == 1 else self._tangent[part]

    def each_phase(
        self, part: slice, gradient: Floats, dt: float
    ) -> Iterator[tuple[Floats, Response]]:
        """Replay the last committed step, and yield each material's own gradient and response."""
        material, old = self._last_step(part)
        H = self.layout.expand(gradient)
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

    def _checked(self, response: Response, gradient: Floats) -> Response:
        failed = gradient[~response.converged]
        if not len(failed):
            return response
        if (
            self.layout.kinematics == FINITE_STRAIN
            and (np.linalg.det(np.eye(3) + failed) <= 0).any()
        ):
            raise ConvergenceError("a cell is turned inside out (det F ≤ 0)")
        names = " and ".join(type(material).__name__ for material in self.materials)
        kind = "laminate of" if len(self.materials) > 1 else "material"
        raise ConvergenceError(f"the {kind} {names} failed at a quadrature point")


class LinearBlock(Block):
    """Linear materials: one stiffness and eigenstress for the block, or for each mixed cell."""

    def _prepare(self) -> None:
        layout, size = self.layout, prod(self.layout.shape)
        count, points = len(self.cells) if len(self.materials) > 1 else 1, self.fractions.shape[1]
        self._eigenstress = np.empty((count, points, size))
        self._stiffness = np.empty((count, points, size, len(layout.active)))
        for part in chunks(count, _POINTS_IN_CHUNK // points):
            zero = np.zeros(((part.stop - part.start) * points, *layout.shape))
            material = self._material(part, points)
            response = respond(material, zero, material.initial_state(len(zero)), 0.0)
            stress, tangent, *_ = self._checked(response, zero)
            self._eigenstress[part] = stress.reshape(-1, points, size)
            self._stiffness[part] = layout.restrict(tangent.reshape(-1, points, size, size))
        in_plane = layout.dim < 3
        self._tangent = self._stiffness.take(layout.active, 2) if in_plane else self._stiffness

    def stress(self, part: slice, gradient: Floats, dt: float, replay: bool) -> Floats:
        """Return σ = C : H + σ⁰."""
        rows = slice(1) if len(self._stiffness) == 1 else part
        return multiply(self._stiffness[rows], gradient) + self._eigenstress[rows]

    def _last_step(self, part: slice) -> tuple[Material, State]:
        material = self._material(part, self.layout.points)
        state = material.initial_state((part.stop - part.start) * self.layout.points)
        return material, state


class NonlinearBlock(Block):
    """Any materials: a state and a tangent at each point.

    Attributes:
        state: The state at the last commit.
        previous: The state at the commit before, from which local fields are recomputed.
    """

    def _prepare(self) -> None:
        points, m = self.layout.points, len(self.layout.active)
        self._law = self._material(slice(None), points)
        self.restart(self._law.initial_state(len(self.cells) * points))
        self._tangent = np.zeros((len(self.cells), points, m, m))
        self._jumps = [name for name in self.state if name.rpartition("/")[2] == "jump"]

    def restart(self, state: State, previous: State | None = None) -> None:
        """Take ``state`` as the committed one."""
        self.state, self.previous = copy(state), copy(state if previous is None else previous)
        self._trial = copy(state)

    def stress(self, part: slice, gradient: Floats, dt: float, replay: bool) -> Floats:
        """Update the material from the committed state."""
        rows, H = self._rows(part), self.layout.expand(gradient)
        old = self._start(rows, self.previous if replay else self.state)
        stress, tangent, state, _ = self._checked(respond(self._law, H, old, dt), H)
        size = prod(self.layout.shape)
        tangent = tangent.reshape(*gradient.shape[:2], size, size)
        self._tangent[part] = self.layout.restrict(tangent, axes=2)
        put(self._trial, rows, state)
        return stress.reshape(*gradient.shape[:2], size)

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
