"""A simple laminate of any two materials: Algorithm 2 of the paper."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats, Indices, Mask, array, freeze
from dolfinx_let._errors import ConvergenceError, InputError
from dolfinx_let._line_search import acceptable, shrinkage
from dolfinx_let._materials.laminate_kernels import condense, newton_step, volume_ratios
from dolfinx_let._materials.protocol import (
    CONDUCTION,
    FINITE_STRAIN,
    Material,
    Response,
    State,
    common_kinematics,
    copy,
    is_linear,
    is_symmetric,
    put,
    require_material,
    respond,
    stored_energy,
    take,
)
from dolfinx_let._materials.void import Void, fill_voids, is_pore

PREFIXES = ("phase1/", "phase2/")

_MAX_EVALUATIONS = 100

# A step goes at most this share of the way to det F = 0.
_SAFETY = 0.9


class PhaseResponse(NamedTuple):
    """One phase of a laminate at ``n`` points: its own gradient, stress and new state."""

    gradient: Floats
    stress: Floats
    state: State


def substate(state: State, prefix: str) -> dict[str, np.ndarray]:
    """Return the fields under ``prefix``, without it."""
    return {key.removeprefix(prefix): v for key, v in state.items() if key.startswith(prefix)}


def _prefixed(state: State, prefix: str) -> dict[str, np.ndarray]:
    return {prefix + name: values for name, values in state.items()}


def _normals(state: State) -> Floats:
    normals = np.zeros((len(state["normal"]), 3))
    normals[:, : state["normal"].shape[1]] = state["normal"]
    return normals


def local_gradients(gradient: Floats, state: State) -> tuple[Floats, Floats]:
    """Return H₁ = H − η c ⊗ N and H₂ = H + (1 − η) c ⊗ N."""
    jump = state["jump"][:, :, None] * _normals(state)[:, None, :]
    eta = state["eta"][:, None, None]
    return (
        gradient - (eta * jump).reshape(gradient.shape),
        gradient + ((1 - eta) * jump).reshape(gradient.shape),
    )


def _rows(tensors: Floats) -> Floats:
    return np.require(tensors.reshape(len(tensors), -1, 3), requirements=["C", "W"])


def _matrices(response: Response) -> Floats:
    tangent = response.tangent[:1] if response.tangent.strides[0] == 0 else response.tangent
    m = response.stress[0].size
    return np.require(tangent.reshape(-1, m, m), requirements=["C", "W"])


@dataclass(frozen=True, eq=False)
class Laminate:
    """Fine parallel layers of two materials, which act as one material.

    The gradients of the phases differ by c ⊗ N, and the jump vector c makes the traction
    continuous. The state holds ``eta``, ``normal`` and ``jump``, and each phase's own fields under
    ``phase1/`` and ``phase2/``.

    Attributes:
        phase1: Any material, a laminate too.
        phase2: Any material with the same kinematics.
        eta: The volume fraction of phase 2, or one for each point.
        normal: The normal to the layers, from phase 1 to phase 2, or one for each point. With two
            components the laminate is in plane strain, and c stays in the plane.

    If a phase is ``Void``, c stays zero, and the solid acts in proportion to its fraction.
    """

    phase1: Material
    phase2: Material
    eta: Any
    normal: Any

    def __post_init__(self) -> None:
        for name, phase in (("phase1", self.phase1), ("phase2", self.phase2)):
            if not isinstance(phase, Void):
                require_material(name, phase)
        phase1, phase2 = fill_voids([self.phase1, self.phase2])
        freeze(self, phase1=phase1, phase2=phase2)
        common_kinematics(self.phase1, self.phase2)
        eta, normal = array("eta", self.eta), array("normal", self.normal)
        if eta.ndim > 1 or (eta < 0).any() or (eta > 1).any():
            raise InputError(f"eta must lie between 0 and 1, not {self.eta!r}")
        if normal.ndim not in (1, 2) or normal.shape[-1] not in (2, 3) or not normal.any(-1).all():
            raise InputError(f"normal must be a non-zero 2D or 3D vector, not {self.normal!r}")
        freeze(self, eta=eta, normal=normal / np.linalg.norm(normal, axis=-1, keepdims=True))

    @property
    def kinematics(self) -> str:
        """That of both phases."""
        return self.phase1.kinematics

    @property
    def symmetric(self) -> bool:
        """Whether both phases have symmetric tangents."""
        return all(map(is_symmetric, self._phases))

    def initial_state(self, n: int) -> State:
        """Return the geometry, no jump, and the phases' virgin states."""
        return {
            "eta": np.array(np.broadcast_to(self.eta, n)),
            "normal": np.array(np.broadcast_to(self.normal, (n, self.normal.shape[-1])), order="C"),
            "jump": np.zeros((n, 1 if self.kinematics == CONDUCTION else 3)),
            **_prefixed(self.phase1.initial_state(n), PREFIXES[0]),
            **_prefixed(self.phase2.initial_state(n), PREFIXES[1]),
        }

    def update(self, gradient: Floats, state: State, dt: float) -> Response:
        """Find the jump vector, and return the mean stress and its consistent tangent."""
        n, shape = len(gradient), gradient.shape[1:]
        result = Response(
            np.zeros((n, *shape)), np.zeros((n, *shape, *shape)), copy(state), np.zeros(n, bool)
        )
        eta = state["eta"]
        for phase, prefix, alone in zip(self._phases, PREFIXES, (eta == 0, eta == 1), strict=True):
            if alone.any():
                own = respond(phase, gradient[alone], take(substate(state, prefix), alone), dt)
                _store(result, alone, own._replace(state=_prefixed(own.state, prefix)))
        mixed = np.flatnonzero((eta > 0) & (eta < 1))
        if mixed.size:
            self._solve(gradient[mixed], take(state, mixed), dt, mixed, result)
        return result

    def phases(
        self, gradient: Floats, state: State, dt: float
    ) -> tuple[PhaseResponse, PhaseResponse]:
        """Make the same step as ``update``, and return what happens in each phase."""
        response = self.update(gradient, state, dt)
        if not response.converged.all():
            raise ConvergenceError("the laminate did not converge")
        gradients = local_gradients(gradient, response.state)
        first, second = (
            PhaseResponse(H, own.stress, own.state)
            for H, own in zip(gradients, self._evaluate(gradients, state, dt), strict=True)
        )
        return first, second

    def energy(self, gradient: Floats, state: State) -> Floats:
        """Return (1 − η) W₁ + η W₂ in the ``state`` that ``update`` gave for this gradient."""
        gradients = local_gradients(gradient, state)
        W1, W2 = (
            stored_energy(phase, H, substate(state, prefix))
            for phase, prefix, H in zip(self._phases, PREFIXES, gradients, strict=True)
        )
        return (1 - state["eta"]) * W1 + state["eta"] * W2

    @property
    def _phases(self) -> tuple[Material, Material]:
        return self.phase1, self.phase2

    def _evaluate(
        self, gradients: tuple[Floats, Floats], state: State, dt: float
    ) -> list[Response]:
        return [
            respond(phase, H, substate(state, prefix), dt)
            for phase, prefix, H in zip(self._phases, PREFIXES, gradients, strict=True)
        ]

    def _solve(
        self, H: Floats, state: dict[str, np.ndarray], dt: float, points: Indices, result: Response
    ) -> None:
        """Iterate on (P₂ − P₁)N = 0, dropping each point as it converges."""
        finite = self.kinematics == FINITE_STRAIN
        closed_form = is_linear(self.phase1) and is_linear(self.phase2)
        # A linear phase, such as a pore, has an answer for any det F.
        guarded = finite and not any(map(is_linear, self._phases))
        free = min(state["jump"].shape[1], state["normal"].shape[1])
        if any(map(is_pore, self._phases)):
            # Layers with nothing between them slide and open freely, which makes a pore's wall a
            # mechanism. So the solid takes the cell's own strain.
            free = 0
        # The search starts from c = 0 towards the old jump, which is taken whenever it is valid.
        search: dict[str, np.ndarray] = {
            "base": np.zeros_like(state["jump"]),
            "step": state["jump"] * (not closed_form),
            "residual": np.zeros_like(state["jump"]),
            "fresh": np.ones(len(H), bool),
        }
        if guarded:
            J, search["pulled"] = volume_ratios(_rows(H), _normals(state))
            H, points, state, search = _kept(J > 0, H, points, state, search)
            _keep_volumes_positive(search, state["eta"])

        for _ in range(_MAX_EVALUATIONS):
            if not points.size:
                return
            state["jump"] = search["base"] + search["step"]
            gradients = local_gradients(H, state)
            first, second = self._evaluate(gradients, state, dt)
            valid = first.converged & second.converged
            phases = _rows(first.stress), _rows(second.stress), _matrices(first), _matrices(second)
            geometry = state["eta"], _normals(state), free
            R, step, done = newton_step(*map(_rows, gradients), *phases, *geometry, float(finite))
            done = valid & (done | closed_form)

            if done.any():
                which = slice(None) if done.all() else np.flatnonzero(done)
                stress, correction, tangent = condense(
                    *(values[which] if len(values) > 1 else values for values in phases),
                    *(values[which] for values in geometry[:2]),
                    free,
                )
                new_state = {
                    "jump": state["jump"][which] + closed_form * correction,
                    **_prefixed(take(first.state, which), PREFIXES[0]),
                    **_prefixed(take(second.state, which), PREFIXES[1]),
                }
                _store(result, points[which], Response(stress, tangent, new_state, done[which]))

            before = np.einsum("ni,ni->n", search["residual"], search["step"])
            after = np.where(valid, np.einsum("ni,ni->n", R, search["step"]), np.nan)
            accepted = (acceptable(before, after) | (valid & search["fresh"]))[:, None]
            shorter = search["step"] * shrinkage(before, after)[:, None]
            search["fresh"] &= ~valid
            search["base"] = np.where(accepted, state["jump"], search["base"])
            search["step"] = np.where(accepted, step, shorter)
            search["residual"] = np.where(accepted, R, search["residual"])
            if guarded:
                _keep_volumes_positive(search, state["eta"])
            # A phase that fails where there is nothing to shorten would fail there again.
            done |= ~valid & ~search["step"].any(axis=1)
            H, points, state, search = _kept(~done, H, points, state, search)


def _kept(
    which: Mask, H: Floats, points: Indices, state: State, search: State
) -> tuple[Floats, Indices, dict[str, np.ndarray], dict[str, np.ndarray]]:
    keep = slice(None) if which.all() else np.flatnonzero(which)
    return H[keep], points[keep], take(state, keep), take(search, keep)


def _keep_volumes_positive(search: dict[str, np.ndarray], eta: Floats) -> None:
    """Shorten the steps: with β = N·F⁻¹c, det F₁ = J (1 − ηβ) and det F₂ = J (1 + (1 − η)β)."""
    beta, change = (np.einsum("ni,ni->n", search["pulled"], search[v]) for v in ("base", "step"))
    used = np.maximum(eta * change / (1 - eta * beta), (eta - 1) * change / (1 + (1 - eta) * beta))
    search["step"] = search["step"] * (_SAFETY / np.maximum(used, _SAFETY))[:, None]


def _store(result: Response, points: np.ndarray, part: Response) -> None:
    result.stress[points] = part.stress.reshape(-1, *result.stress.shape[1:])
    result.tangent[points] = part.tangent.reshape(-1, *result.tangent.shape[1:])
    result.converged[points] = part.converged
    put(result.state, points, part.state)
