"""When Newton's method has converged, and when it should give up."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dolfinx_let._arrays import EPS, Floats
from dolfinx_let._errors import ConvergenceError
from dolfinx_let._materials.void import RESIDUAL_STIFFNESS
from dolfinx_let._solvers.options import SolverOptions

# The residual need not fall below this multiple of the round-off in its terms.
_ROUND_OFF = 8 * EPS

# No tolerance asks for less than this share of the first residual, unless rtol itself does.
_LEAST_RTOL = 1e-13

# The shares of the load that round-off, and the token stiffness of pores, may carry.
_ROUND_OFF_SHARE, _PORE_SHARE = 1e-5, 1e-4

# Over those of the softest solid, forces count as none below this times rtol and below that share.
_VANISHED, _LEAST_CARRIED = 30, 1e-5

# Strains that exceed the predicted ones by this factor belong to a collapse.
_COLLAPSE = 1e4

# Buckling and perfect plasticity may take this many times the user's limit of iterations.
_MOST_LIMITS = 4


class Residual(NamedTuple):
    """Out-of-balance forces, with the scales that make their norm meaningful in any units.

    Attributes:
        values: This rank's entries.
        force: The norm of the internal forces before those of neighbouring cells cancel.
        magnitude: The norm of the terms that were summed. Its round-off is the residual's floor.
        pore_force: What ``force`` would be if the body were all pore.
    """

    values: Floats
    force: float
    magnitude: float
    pore_force: float = 0.0


class StoppingRule:
    """Judges the iterates of one solve.

    Args:
        options: The tolerance and the iteration limit.
        start: The residual of the first guess.
        scale: Stands in for the first residual if it is larger.
        linear: Whether one exact step solves the problem.
        extrapolated: Whether the first guess already has about the strains of the solution.
            Otherwise the first iteration predicts them.

    Attributes:
        norms: The norm of each residual so far.
        target: The norm that counts as converged, for the last one.
    """

    def __init__(
        self,
        options: SolverOptions,
        start: Residual,
        scale: float,
        linear: bool,
        extrapolated: bool,
    ) -> None:
        self._rtol, self._linear, self._scale = options.rtol, linear, scale
        self._start_magnitude, self._start_pore_force = start.magnitude, start.pore_force
        self._predictions = 1 if extrapolated else 2
        self._firsts = 1
        self.norms: list[float] = []
        self.target = 0.0
        self._limit, self._most = options.max_iterations, _MOST_LIMITS * options.max_iterations
        self._magnitudes: list[float] = []

    @property
    def first(self) -> float:
        """The residual that the tolerance refers to."""
        return max(*self.norms[: self._firsts], self._scale)

    def add_linearized(self, norm: float) -> None:
        """Record the residual that a tangent step removes.

        It is zero in a body that is uniform until it yields, so the next counts as a first one too.
        """
        self.norms.append(norm)
        self._magnitudes.append(self._start_magnitude)
        self._firsts = 2

    def add_intermediate(self, norm: float) -> None:
        """Record an iterate that was passed on the way to the next, and is not judged."""
        self.norms.append(norm)

    def is_met(self, residual: Residual, norm: float) -> bool:
        """Record an iterate, and return whether it is the solution. Raise if it has run away."""
        self.norms.append(norm)
        if not np.isfinite(norm):
            raise ConvergenceError("the residual is not finite")
        self._magnitudes.append(residual.magnitude)
        self._require_bounded(residual)
        self.target = self._target_at(residual)
        return norm <= self.target

    def _target_at(self, residual: Residual) -> float:
        # At high contrast the first residual is that of the stiff phase under the soft one's
        # strain, and dwarfs the forces in the solution. Then those set the tolerance.
        # They vanish when a body is unloaded, hence the lower limit.
        target = max(
            self._rtol * min(self.first, 10 * residual.force),
            min(self._rtol, _LEAST_RTOL) * self.first,
            _ROUND_OFF * residual.magnitude,
        )
        # They also vanish if the solid is not connected. To go on would only solve the pores.
        in_solid = residual.pore_force / RESIDUAL_STIFFNESS
        if residual.force < min(_VANISHED * self._rtol, _LEAST_CARRIED) * in_solid:
            return max(target, self._rtol * min(self.first, in_solid))
        return target

    def require_progress(self, indefinite: bool, linear_solver_failed: bool) -> None:
        """Raise if further iterations are of no use."""
        norms = self.norms
        stalled = self._linear and len(norms) > 2 and norms[-1] > 0.9 * norms[-2]
        # Past a loss of stability, a shorter load step does more than further iterations.
        stalled |= indefinite and len(norms) > 4 and norms[-1] > 0.3 * norms[-4]
        if stalled or len(norms) > self._limit:
            raise ConvergenceError(
                f"the residual is still {norms[-1] / self.first:.1e} of its first value after "
                f"{len(norms) - 1} Newton iterations, where rtol is {self._rtol:g}"
                + ", and the linear solver failed"
                * linear_solver_failed
            )

    def allow_more(self, iterations: int) -> None:
        """Raise the iteration limit, for work that a shorter load step would not spare."""
        self._limit = min(self._limit + iterations, self._most)

    def linear_tolerance(self, damped: bool) -> float:
        """Return the factor by which the next linear solve should reduce the residual."""
        norm = self.norms[-1]
        # Before the first step there may be no internal forces to set the tolerance.
        enough = max(self.target, self._rtol * self.first * (len(self.norms) == 1)) / norm
        if self._linear:
            return 0.95 * enough
        # A forcing term in proportion to the residual keeps the convergence quadratic.
        forcing = 0.1 * norm / max(self.norms)
        if damped:  # While the residual does not fall, exact steps are wasted.
            forcing = max(forcing, 0.1 * (norm / self.norms[-2]) ** 2)
        return max(0.5 * enough, min(1e-2, forcing))

    def _require_bounded(self, residual: Residual) -> None:
        load = max(self.first, residual.force)
        # Round-off is a floor, but iterates that run away must not raise it to meet them.
        swamped = residual.magnitude > max(
            10 * self._start_magnitude, _ROUND_OFF_SHARE / _ROUND_OFF * load
        )
        if residual.pore_force > max(10 * self._start_pore_force, _PORE_SHARE * load):
            raise ConvergenceError(
                "the solid cannot carry the load, which is beyond its limit or acts in a "
                "direction in which it is not connected"
            )
        if swamped or (not self._linear and self._collapses()):
            raise ConvergenceError("the displacements grow without bound, as at a limit load")

    def _collapses(self) -> bool:
        """Return whether the strains keep growing, far past the predicted ones, to no effect."""
        sizes, norms = self._magnitudes, self.norms
        growth = sizes[-1] / (max(sizes[: self._predictions]) or np.inf)
        doubling = len(sizes) > 3 and all(b > 1.5 * a for a, b in pairwise(sizes[-4:]))
        return growth > _COLLAPSE or (doubling and growth > 10 and norms[-1] > 0.5 * norms[-4])
