"""Algorithm 2 of the paper, for any hierarchy of layers: one Newton loop finds all jump vectors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats, Indices, Mask
from dolfinx_let._kernels.compiled import dense
from dolfinx_let._materials.laminate_kernels import (
    BASE,
    REACH,
    SLOPE,
    STEP,
    search_kernels,
    workspace,
)
from dolfinx_let._materials.law import Constants, Law, respond, rows_of
from dolfinx_let._materials.protocol import FINITE_STRAIN, Response, State, copy, put, take

_MAX_EVALUATIONS = 100


class Layers(NamedTuple):
    """The geometry of a laminate at ``n`` points. ``laminate_kernels`` describes its tree.

    Attributes:
        children: Each node's two parts, ``(nodes, 2)``.
        unknown: How many components of each node's jump vector are unknown. Beside a pore none is:
            layers with nothing between them would slide freely, and make its wall a mechanism.
        eta: The fraction of each node's second child, ``(n, nodes)``.
        normal: The normal from its first child to its second, ``(n, nodes, 3)``.
        shares: The volume fraction of each phase, ``(n, phases)``.
    """

    children: Indices
    unknown: Indices
    eta: Floats
    normal: Floats
    shares: Floats

    def gradients(self, H: Floats, jump: Floats) -> Floats:
        """Return each phase's gradient for the jump vectors ``(n, nodes, rows)``."""
        search = np.zeros((*jump.shape[:2], 3, jump.shape[2]))
        search[:, :, BASE] = jump
        propose, unguarded = search_kernels(jump.shape[2])[0], np.zeros(self.shares.shape, bool)
        (n, nodes, rows), count = jump.shape, self.shares.shape[1]
        found, work = np.empty((count, n, rows, 3)), workspace(nodes, count, rows)[0]
        propose(np.arange(n), self.children, self.given(H, search), unguarded, found, work)
        return found.reshape(len(found), *H.shape)

    def given(self, H: Floats, search: Floats) -> tuple[Floats, ...]:
        """Return what the kernels take for all points."""
        return dense(H).reshape(len(H), -1, 3), dense(self.eta), dense(self.normal), search


class Layered(NamedTuple):
    """A laminate's answer: its mean stress and tangent, its jump vectors and each phase's state."""

    stress: Floats
    tangent: Floats
    converged: Mask
    jump: Floats
    states: Sequence[State]


def _unless_all(points: Indices, n: int) -> Indices | slice:
    """Return an index for ascending ``points`` that copies nothing if they are all there are."""
    return slice(None) if len(points) == n else points


def _tangents(
    responses: Sequence[tuple[Indices, Response]], n: int, m: int
) -> tuple[tuple[Floats, ...], Indices]:
    """Return the phases' tangents as the kernel takes them. One that is shared is stored once."""
    pieces: list[Floats] = []
    where = np.full((len(responses), n), -1, np.int64)
    for rows, (here, response) in zip(where, responses, strict=True):
        shared, start = response.tangent.strides[0] == 0, sum(map(len, pieces[2:]))
        rows[here] = start if shared else start + np.arange(len(here))
        pieces.append(response.tangent[: 1 if shared else None].reshape(-1, m, m))
    rest = np.concatenate([np.zeros((0, m, m)), *pieces[2:]])
    return (dense(pieces[0]), dense(pieces[:2][-1]), dense(rest)), where


def solve_layers(
    layers: Layers,
    laws: Sequence[Law],
    constants: Sequence[Constants],
    H: Floats,
    guess: Floats,
    states: Sequence[State],
    dt: float,
) -> Layered:
    """Iterate on (P₂ − P₁)N = 0 in all nodes from the jumps ``guess``, until each point converges.

    A phase is evaluated only where it has a share.
    """
    (n, nodes, rows), shape = guess.shape, H.shape[1:]
    linear, finite = all(law.linear for law in laws), laws[0].kinematics == FINITE_STRAIN
    present = layers.shares > 0
    # A linear phase, such as a pore, has an answer for any F.
    guarded = present & [finite and not law.linear for law in laws]
    # The search starts from c = 0 towards the guess, which is taken whenever it is valid. One that
    # is far larger than the strain may come from a trial state that ran away.
    search = np.zeros((n, nodes, 3, rows))
    search[:, :, SLOPE] = np.nan
    if not linear and guess.any():
        near = np.abs(guess).max(axis=(1, 2)) <= REACH**2 * np.abs(H).reshape(n, -1).max(axis=1)
        search[:, :, STEP] = guess * near[:, None, None]
    given, rules = layers.given(H, search), (layers.unknown, float(finite), linear)
    stress, tangent = np.zeros((n, rows, 3)), np.empty((n, 3 * rows, 3 * rows))
    jump, converged, new = np.zeros(guess.shape), np.zeros(n, bool), list(map(copy, states))

    (propose, judge), points, everywhere = search_kernels(rows), np.arange(n), present.all(axis=0)
    work = workspace(nodes, len(laws), rows)
    for _ in range(_MAX_EVALUATIONS):
        if not (count := len(points)):
            break
        gradients = np.empty((len(laws), count, rows, 3))
        propose(points, layers.children, given, guarded, gradients, work[0])
        stresses, valid, responses = np.zeros(gradients.shape), np.ones(count, bool), []
        for k, law in enumerate(laws):
            here = np.arange(count) if everywhere[k] else np.flatnonzero(present[points, k])
            local, own = _unless_all(here, count), _unless_all(points[here], n)
            gradient = gradients[k, local].reshape(-1, *shape)
            response = Response(gradient, np.zeros((0, *shape, *shape)), {}, np.ones(0, bool))
            if len(here):
                arguments = take(states[k], own), dt, rows_of(constants[k], own)
                response = respond(law, gradient, *arguments)
            stresses[k, local] = response.stress.reshape(-1, rows, 3)
            valid[local] &= response.converged
            responses.append((here, response))
        phases = gradients, stresses, *_tangents(responses, count, 3 * rows), valid
        searching, result = points.copy(), (stress, tangent, jump, converged)
        left = judge(searching, layers.children, given, phases, rules, result, work[1])
        for state, (here, response) in zip(new, responses, strict=True):
            if state and (done := np.flatnonzero(converged[points[here]])).size:
                found = take(response.state, _unless_all(done, len(here)))
                put(state, _unless_all(points[here[done]], n), found)
        points = searching[:left]
    tangent[~converged] = 0
    return Layered(
        stress.reshape(H.shape), tangent.reshape(n, *shape, *shape), converged, jump, new
    )
