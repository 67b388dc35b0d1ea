"""A simple laminate of any two materials: Algorithm 2 of the paper."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats, Indices, array, freeze
from dolfinx_let._errors import ConvergenceError, InputError
from dolfinx_let._kernels.compiled import dense
from dolfinx_let._materials.laminate_kernels import (
    REACH,
    RESIDUAL,
    STEP,
    guard_volumes,
    search_kernels,
)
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
from dolfinx_let._materials.virgin import virgin_state
from dolfinx_let._materials.void import Void, fill_voids, is_pore

PREFIXES = ("phase1/", "phase2/")

_MAX_EVALUATIONS = 100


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
    return dense(tensors).reshape(len(tensors), -1, 3)


def _matrices(response: Response) -> Floats:
    tangent = response.tangent[:1] if response.tangent.strides[0] == 0 else response.tangent
    m = response.stress[0].size
    return dense(tangent).reshape(-1, m, m)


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
            **_prefixed(virgin_state(self.phase1, n), PREFIXES[0]),
            **_prefixed(virgin_state(self.phase2, n), PREFIXES[1]),
        }

    def update(self, gradient: Floats, state: State, dt: float) -> Response:
        """Find the jump vector, and return the mean stress and its consistent tangent."""
        n, shape = len(gradient), gradient.shape[1:]
        result = Response(
            np.zeros((n, *shape)), np.empty((n, *shape, *shape)), copy(state), np.zeros(n, bool)
        )
        eta = state["eta"]
        for phase, prefix, alone in zip(self._phases, PREFIXES, (eta == 0, eta == 1), strict=True):
            if alone.any():
                own = respond(phase, gradient[alone], take(substate(state, prefix), alone), dt)
                result.stress[alone], result.tangent[alone] = own.stress, own.tangent
                result.converged[alone] = own.converged
                put(result.state, alone, _prefixed(own.state, prefix))
        mixed = np.flatnonzero((eta > 0) & (eta < 1))
        if mixed.size:
            self._solve(_rows(gradient), state, dt, mixed, result)
        result.tangent[~result.converged] = 0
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

    def _evaluate(self, gradients: Iterable[Floats], state: State, dt: float) -> list[Response]:
        return [
            respond(phase, H, substate(state, prefix), dt)
            for phase, prefix, H in zip(self._phases, PREFIXES, gradients, strict=True)
        ]

    def _solve(self, H: Floats, state: State, dt: float, points: Indices, result: Response) -> None:
        """Iterate on (P₂ − P₁)N = 0, dropping each point as it converges."""
        (n, rows, _), finite = H.shape, self.kinematics == FINITE_STRAIN
        linear = [is_linear(phase) for phase in self._phases]
        free = min(rows, state["normal"].shape[1])
        if any(map(is_pore, self._phases)):
            # Layers with nothing between them slide and open freely, which makes a pore's wall a
            # mechanism. So the solid takes the cell's own strain.
            free = 0
        # The search starts from c = 0 towards the old jump, which is taken whenever it is valid.
        search, normals = np.zeros((n, 4, rows)), _normals(state)
        search[:, STEP], search[:, RESIDUAL] = state["jump"] * (not all(linear)), np.nan
        # One that is far larger than the strain may come from a trial state that ran away.
        far = np.abs(search[:, STEP]).max(axis=1) > REACH**2 * np.abs(H).max(axis=(1, 2))
        search[far, STEP] = 0
        if finite and not any(linear):  # A linear phase, such as a pore, has an answer for any F.
            points = points[guard_volumes(H, normals, search)[points]]

        propose, judge = search_kernels(rows)
        given, rules = (H, dense(state["eta"]), normals, search), (free, float(finite), all(linear))
        stress, tangent = result.stress.reshape(H.shape), result.tangent.reshape(n, 3 * rows, -1)
        out, work = (stress, tangent, result.state["jump"], result.converged), np.empty((5, 3, 9))
        own = {key: values for key, values in state.items() if key.startswith(PREFIXES)}
        for _ in range(_MAX_EVALUATIONS):
            if not points.size:
                return
            H1, H2 = np.empty((2, len(points), rows, 3))
            propose(points, given, H1, H2)
            gradients = (values.reshape(-1, *result.stress.shape[1:]) for values in (H1, H2))
            first, second = self._evaluate(gradients, take(own, _unless_all(points, n)), dt)
            phases = H1, H2, *map(_rows, (first.stress, second.stress))
            phases += _matrices(first), _matrices(second)
            valid, searching = first.converged & second.converged, points.copy()
            left = judge(searching, given, phases, valid, rules, out, work)
            if own and (done := np.flatnonzero(result.converged[points])).size:
                new = _prefixed(first.state, PREFIXES[0]) | _prefixed(second.state, PREFIXES[1])
                found = take(new, _unless_all(done, len(points)))
                put(result.state, _unless_all(points[done], n), found)
            points = searching[:left]


def require_uniform(name: str, material: Material) -> None:
    """Refuse a laminate with a geometry for each point, whose order only a back end knows."""
    if isinstance(material, Laminate):
        if material.eta.size > 1 or material.normal.size > material.normal.shape[-1]:
            raise InputError(
                f"{name} is a Laminate with an eta or a normal for each point, which only its own "
                "update can take; in a composite, give one of each"
            )
        for phase in (material.phase1, material.phase2):
            require_uniform(name, phase)


def _unless_all(points: Indices, n: int) -> Indices | slice:
    """Return an index for ascending ``points`` that copies nothing if they are all there are."""
    return slice(None) if len(points) == n else points
