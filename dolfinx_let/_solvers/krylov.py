"""The choice of the Krylov method."""

import logging
from collections.abc import Callable
from functools import cached_property, partial
from time import perf_counter
from typing import Protocol

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._parallel import total
from dolfinx_let._solvers.cg import Ending, Monitor, Operator, Outcome, conjugate_gradients
from dolfinx_let._solvers.ksp import Ksp
from dolfinx_let._solvers.options import SolverOptions, has_outside_options

log = logging.getLogger("dolfinx_let")

Method = Callable[[Operator, Operator, Floats, float, Monitor], Outcome]

# A linear solve reports its progress this often.
_PROGRESS_SECONDS = 2.0

# Conjugate gradients are tried first up to this relative asymmetry, and blamed on one above that.
_TOLERABLE_ASYMMETRY, _ROUND_OFF_ASYMMETRY = 1e-4, 1e-8


class LinearSystem(Protocol):
    """What a Krylov method needs of a problem. All methods are collective."""

    @property
    def symmetric(self) -> bool:
        """Whether the operator is known to be symmetric."""

    def multiply(self, x: Floats, out: Floats) -> None:
        """Apply the linearised operator."""

    def precondition(self, r: Floats, out: Floats) -> None:
        """Apply an approximate inverse of it."""

    def balance(self, r: Floats) -> None:
        """Keep the part of ``r`` that the operator can produce: no net force on a free body."""


def _progress_log(rtol: float) -> Monitor:
    """Return a monitor that logs a line now and then, once a solve takes long."""
    due = perf_counter() + _PROGRESS_SECONDS

    def monitor(iteration: int, residual: float) -> None:
        nonlocal due
        if perf_counter() >= due:
            due = perf_counter() + _PROGRESS_SECONDS
            log.info("Linear iteration %d: residual %.1e, target %.1e", iteration, residual, rtol)

    return monitor


class Krylov:
    """Conjugate gradients; then MINRES if the tangent is indefinite, or GMRES if unsymmetric.

    The matrix of a ``saddle`` point goes to GMRES at once.
    With any ``ksp_`` option, PETSc does the conjugate gradients too.
    """

    def __init__(
        self, comm: MPI.Comm, size: int, options: SolverOptions, saddle: bool = False
    ) -> None:
        self._comm, self._size, self._saddle = comm, size, saddle
        own = options.for_petsc(krylov=True)
        self._first: Method = partial(conjugate_gradients, comm)
        if own or has_outside_options("ksp_"):
            self._first = Ksp(comm, size, {"ksp_type": "cg"} | own, own)
        self._may_switch = "ksp_type" not in own
        self._limit = {key: own[key] for key in own.keys() & {"ksp_max_it"}}
        self._own_rtol = own.get("ksp_rtol")
        self.iterations, self.converged, self.indefinite = 0, True, False

    def solve(
        self, system: LinearSystem, residual: Floats, rtol: float, descend: bool = False
    ) -> tuple[Floats, Floats | None]:
        """Return a step that about removes ``residual``, which the caller judges anew, and None.

        With ``descend``, stop at a direction of negative curvature, and return that beside it.
        """
        rtol = float(self._own_rtol or min(max(rtol, 1e-13), 0.5))

        def run(method: Method) -> Outcome:
            b = -residual
            system.balance(b)
            outcome = method(system.multiply, system.precondition, b, rtol, _progress_log(rtol))
            log.debug("Linear solver: %d iterations, %s", outcome.iterations, outcome.ending.value)
            self.iterations += outcome.iterations
            self.converged = outcome.ending is Ending.CONVERGED
            return outcome

        self.indefinite = False
        if self._may_switch and self._saddle:
            return run(self._gmres).x, None
        if self._may_switch and not system.symmetric:
            # Random weights keep the zeros of the residual, which may stand for no unknown.
            other = residual * np.random.default_rng(self._comm.rank).normal(size=len(residual))
            if self._asymmetry(system.multiply, residual, other) > _TOLERABLE_ASYMMETRY:
                return run(self._gmres).x, None
        outcome = run(self._first)
        if not self.converged and self._may_switch:
            symmetric = (
                self._asymmetry(system.multiply, residual, outcome.x) <= _ROUND_OFF_ASYMMETRY
            )
            if symmetric and outcome.ending is Ending.INDEFINITE_OPERATOR:
                if descend:
                    return outcome.x, outcome.direction
                outcome, self.indefinite = run(self._minres), True
            if not symmetric or outcome.ending is Ending.INDEFINITE_PRECONDITIONER:
                outcome, self.indefinite = run(self._gmres), symmetric
        return outcome.x, None

    @cached_property
    def _gmres(self) -> Ksp:
        options = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_pc_side": "right"}
        return Ksp(self._comm, self._size, options | self._limit, {})

    @cached_property
    def _minres(self) -> Ksp:
        return Ksp(self._comm, self._size, {"ksp_type": "minres"} | self._limit, {})

    def _asymmetry(self, operator: Operator, a: Floats, b: Floats) -> float:
        products = np.empty((2, len(a)))
        operator(b, products[0])
        operator(a, products[1])
        ab, ba = total(self._comm, [a @ products[0], b @ products[1]])
        return float(abs(ab - ba) / (max(abs(ab), abs(ba)) or 1.0))
