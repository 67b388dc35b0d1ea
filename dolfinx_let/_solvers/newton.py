"""The one Newton loop."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import EPS, Floats
from dolfinx_let._errors import ConvergenceError
from dolfinx_let._line_search import acceptable, shrinkage
from dolfinx_let._parallel import single_thread
from dolfinx_let._solvers.krylov import Krylov, LinearSystem
from dolfinx_let._solvers.options import SolverOptions

log = logging.getLogger("dolfinx_let")

_MAX_SHORTENINGS = 8

Lift = Callable[[], tuple[Floats, Floats]]


class Residual(NamedTuple):
    """Out-of-balance forces, with the two scales that make their norm meaningful in any units.

    Attributes:
        values: This rank's entries.
        force: The norm of the internal forces before those of neighbouring cells cancel.
        magnitude: The norm of the terms that were summed. Its round-off is the residual's floor.
    """

    values: Floats
    force: float
    magnitude: float


class System(LinearSystem, Protocol):
    """What the Newton loop needs of a problem. All methods are collective."""

    @property
    def linear(self) -> bool:
        """Whether the operator is constant, so that one exact step solves the problem."""

    def residual(self, x: Floats) -> Residual:
        """Evaluate the materials at ``x``. Raises ConvergenceError where one fails."""

    def linearize(self) -> None:
        """Prepare the operator and the preconditioner at the last ``x``."""


@dataclass(frozen=True)
class Convergence:
    """How a solve went.

    Attributes:
        residuals: The norm of the residual at the start and after each Newton iteration.
        linear_iterations: The Krylov iterations of all Newton iterations together.
    """

    residuals: tuple[float, ...]
    linear_iterations: int

    @property
    def iterations(self) -> int:
        """The number of Newton iterations."""
        return len(self.residuals) - 1


class Newton:
    """An inexact Newton method with a line search, for systems of ``size`` entries on this rank."""

    def __init__(self, comm: MPI.Comm, size: int, options: SolverOptions) -> None:
        self._comm, self._options = comm, options
        self._krylov = Krylov(comm, size, options)

    def solve(
        self,
        system: System,
        x: Floats,
        lift: Lift | None = None,
        scale: float = 0.0,
    ) -> tuple[Floats, Convergence]:
        """Return the solution, at which the system was evaluated last, and how it was reached.

        Args:
            system: The problem.
            x: The first guess. It is not changed.
            lift: Imposes new prescribed values. It returns ``x`` with them, and the residual that
                they add in the system as linearised before. The first iteration is then a
                tangent predictor.
            scale: Stands in for the first residual if it is larger, so that a good predictor
                does not tighten the tolerance.
        """
        self._krylov.iterations, self._krylov.indefinite = 0, False
        with single_thread():
            x, norms = self._iterate(system, x, lift, scale)
        if self._krylov.indefinite and not system.linear:
            message = "the tangent is indefinite: this equilibrium may be unstable, as in buckling"
            warnings.warn(message, stacklevel=1)
        return x, Convergence(tuple(norms), self._krylov.iterations)

    def _iterate(
        self, system: System, x: Floats, lift: Lift | None, scale: float
    ) -> tuple[Floats, list[float]]:
        rtol, residual = self._options.rtol, system.residual(x)
        magnitude, limit, reach = 10 * residual.magnitude, self._options.max_iterations, 0.0
        # A tangent step has no residual in a body that is uniform until it yields, so the one
        # after it counts as a first residual too.
        norms, lifted_first = [], lift is not None
        if lift is not None:
            system.linearize()
            x, change = lift()
            lifted = residual.values + change
            norms.append(self._norm(lifted))
            x = x + self._krylov.solve(system, lifted, rtol / 2 if system.linear else 1e-4)[0]
            residual = system.residual(x)
        while True:
            norms.append(norm := self._norm(residual.values))
            if not np.isfinite(norm):
                raise ConvergenceError("the residual is not finite")
            first = max(*norms[: 1 + lifted_first], scale)
            # At high contrast the first residual is that of the stiff phase under the soft one's
            # strain, and dwarfs the forces in the solution. Then those set the tolerance.
            # They vanish when a body is unloaded, hence the lower limit.
            target = max(rtol * min(first, 10 * residual.force), min(rtol, 1e-13) * first)
            # Round-off is a floor, but iterates that run away must not raise it to meet them.
            noise = 8 * EPS * residual.magnitude
            if noise > max(8 * EPS * magnitude, 1e-5 * max(first, residual.force)):
                raise ConvergenceError("the displacements grow without bound, as at a limit load")
            target = max(target, noise)
            log.debug("Newton %d: residual %.3e, target %.3e", len(norms) - 1, norm, target)
            if norm <= target:
                return x, norms
            stalled = system.linear and len(norms) > 2 and norm > 0.9 * norms[-2]
            # Past a loss of stability, a shorter load step does more than further iterations.
            stalled |= self._krylov.indefinite and len(norms) > 4 and norm > 0.3 * norms[-4]
            if stalled or len(norms) > limit:
                raise ConvergenceError(
                    f"the residual is still {norm / first:.1e} of its first value after "
                    f"{len(norms) - 1} Newton iterations, where rtol is {rtol:g}"
                    + ("" if self._krylov.converged else ", and the linear solver failed")
                )
            system.linearize()
            # Before the first step there may be no internal forces to set the tolerance.
            enough = max(target, rtol * first * (len(norms) == 1)) / norm
            if system.linear:
                x = x + self._krylov.solve(system, residual.values, 0.95 * enough)[0]
                residual = system.residual(x)
            else:
                # A forcing term in proportion to the residual keeps the convergence quadratic.
                forcing = max(0.5 * enough, min(1e-2, 0.1 * norm / max(norms)))
                step, downhill = self._krylov.solve(system, residual.values, forcing, descend=True)
                if downhill is None:
                    x, residual, _ = self._search(system, x, step, residual)
                    continue
                # The state is unstable. Leave it for the buckled one, within a reach that adapts.
                reach = reach or 0.02 * (self._largest(x) or self._largest(step))
                sense = -np.copysign(1, self._dot(downhill, residual.values))
                step *= reach / max(self._largest(step), reach)
                step += sense * reach / self._largest(downhill) * downhill
                x, residual, length = self._search(system, x, step, residual)
                reach *= 2 if length == 1 else length
                limit = min(limit + 3, 3 * self._options.max_iterations)

    def _search(
        self, system: System, x: Floats, step: Floats, start: Residual
    ) -> tuple[Floats, Residual, float]:
        # An indefinite tangent leads to a saddle of the energy, not down it.
        slope, length = 0.0 if self._krylov.indefinite else self._dot(start.values, step), 1.0
        reason = "the line search found no better state"
        for _ in range(_MAX_SHORTENINGS):
            trial = x + length * step
            try:
                residual = system.residual(trial)
            except ConvergenceError as error:
                reason, end = str(error), np.nan
            else:
                end = self._dot(residual.values, step)
                smaller = self._norm(residual.values) < (1 - 0.5 * length) * self._norm(
                    start.values
                )
                # Where the step does not lower an energy, only the residual can judge it.
                if smaller or (slope < 0 and acceptable(slope, end)):
                    return trial, residual, length
            length *= shrinkage(slope, end) if slope < 0 else 0.5
        raise ConvergenceError(reason)

    def _dot(self, a: Floats, b: Floats) -> float:
        return self._comm.allreduce(float(a @ b))

    def _largest(self, a: Floats) -> float:
        return self._comm.allreduce(float(np.abs(a).max(initial=0)), MPI.MAX)

    def _norm(self, a: Floats) -> float:
        return float(np.sqrt(self._dot(a, a)))
