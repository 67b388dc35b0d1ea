"""The Krylov method: a PETSc KSP around two Python functions."""

import logging
from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_let._arrays import Floats
from dolfinx_let._parallel import total
from dolfinx_let._solvers.garbage import watch
from dolfinx_let._solvers.options import PREFIX, SolverOptions, petsc_options

log = logging.getLogger("dolfinx_let")

_REASON = PETSc.KSP.ConvergedReason

# Writes into its second argument the product with its first.
Operator = Callable[[Floats, Floats], None]


class _Shell:
    """The context of a Python Mat or PC. ``last`` is the vector that it was last applied to."""

    operator: Operator | None = None
    last: Any = None

    def mult(self, _: Any, x: Any, y: Any) -> None:
        assert self.operator is not None
        self.operator(x.array_r, y.array_w)
        self.last = x

    apply = mult


class Krylov:
    """Conjugate gradients; then MINRES if the tangent is indefinite, or GMRES if unsymmetric."""

    def __init__(self, comm: MPI.Comm, size: int, options: SolverOptions) -> None:
        watch(self, comm)
        self._operator, self._preconditioner = _Shell(), _Shell()
        sizes = (size, PETSc.DECIDE)
        self._matrix = PETSc.Mat().createPython((sizes, sizes), self._operator, comm=comm)
        self._matrix.setUp()
        self._comm = comm
        own = options.for_petsc(krylov=True)
        self._first = self._create({"ksp_type": "cg"} | own, own)
        self._may_switch = "ksp_type" not in own
        self._limit = {key: own[key] for key in own.keys() & {"ksp_max_it"}}
        self._own_rtol = own.get("ksp_rtol")
        self.iterations, self.converged, self.indefinite = 0, True, False

    def _create(self, options: dict[str, Any], own: dict[str, Any]) -> Any:
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self._matrix)
        defaults: dict[str, Any] = {"ksp_max_it": 5000, "ksp_atol": 0, "ksp_divtol": 1e10}
        if options["ksp_type"] == "cg":
            defaults["ksp_norm_type"] = "unpreconditioned"
        # The PC is a shell here, so it must not read the options of the one behind it.
        pc = PETSc.PC().create(self._comm)
        pc.setOptionsPrefix(PREFIX + "shell_")
        pc.setOperators(self._matrix)
        pc.setType("python")
        pc.setPythonContext(self._preconditioner)
        ksp.setPC(pc)
        with petsc_options(defaults | options, own):
            ksp.setFromOptions()
        return ksp

    def solve(
        self, operator: Operator, preconditioner: Operator, b: Floats, rtol: float, descend: bool
    ) -> tuple[Floats, Floats | None]:
        """Return an x with operator x ≈ b, which the caller judges by the true residual, and None.

        With ``descend``, stop at a direction of negative curvature, and return that beside x.
        """
        x = np.zeros_like(b)
        vectors = [PETSc.Vec().createWithArray(a, comm=self._comm) for a in (b, x)]
        self._operator.operator, self._preconditioner.operator = operator, preconditioner
        rtol = float(self._own_rtol or min(max(rtol, 1e-13), 0.5))
        self.indefinite = False
        try:
            reason = self._run(self._first, vectors, rtol)
            if reason < 0 and self._may_switch:
                symmetric = self._is_symmetric(operator, b, x)
                if symmetric and reason == _REASON.DIVERGED_INDEFINITE_MAT:
                    if descend:
                        return x, self._operator.last.array_r.copy()
                    reason = self._run(self._minres, vectors, rtol)
                    self.indefinite = True
                if not symmetric or reason == _REASON.DIVERGED_INDEFINITE_PC:
                    self._run(self._gmres, vectors, rtol)
                    self.indefinite = symmetric
        finally:
            # PETSc would otherwise keep the whole model alive, where the collector cannot see it.
            self._operator.operator = self._preconditioner.operator = None
            self._operator.last = self._preconditioner.last = None
            for vector in vectors:
                vector.destroy()
        return x, None

    @cached_property
    def _gmres(self) -> Any:
        options = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_pc_side": "right"}
        return self._create(options | self._limit, {})

    @cached_property
    def _minres(self) -> Any:
        return self._create({"ksp_type": "minres"} | self._limit, {})

    def _run(self, ksp: Any, vectors: list[Any], rtol: float) -> int:
        ksp.setTolerances(rtol=rtol)
        ksp.solve(*vectors)
        reason = ksp.getConvergedReason()
        log.debug("%s: %d iterations, reason %d", ksp.getType(), ksp.getIterationNumber(), reason)
        self.iterations += ksp.getIterationNumber()
        self.converged = reason > 0
        return reason

    def _is_symmetric(self, operator: Operator, a: Floats, b: Floats) -> bool:
        products = np.empty((2, len(a)))
        operator(b, products[0])
        operator(a, products[1])
        ab, ba = total(self._comm, [a @ products[0], b @ products[1]])
        return bool(abs(ab - ba) <= 1e-8 * abs(ab))
