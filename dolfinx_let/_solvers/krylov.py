"""The Krylov method: a PETSc KSP around two Python functions."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_let._arrays import Floats
from dolfinx_let._solvers.options import PREFIX, SolverOptions, petsc_options

# Writes into its second argument the product with its first.
Operator = Callable[[Floats, Floats], None]


class _Shell:
    """The context of a Python Mat or PC."""

    operator: Operator | None = None

    def mult(self, _: Any, x: Any, y: Any) -> None:
        assert self.operator is not None
        self.operator(x.array_r, y.array_w)

    apply = mult


class Krylov:
    """Conjugate gradients, and GMRES where the tangent is not symmetric positive definite."""

    def __init__(self, comm: MPI.Comm, size: int, options: SolverOptions) -> None:
        self._operator, self._preconditioner = _Shell(), _Shell()
        sizes = (size, PETSc.DECIDE)
        self._matrix = PETSc.Mat().createPython((sizes, sizes), self._operator, comm=comm)
        self._matrix.setUp()
        self._comm = comm
        own = options.for_petsc(krylov=True)
        self._solvers = [self._create({"ksp_type": "cg"} | own, own)]
        if "ksp_type" not in own:
            limit = {key: own[key] for key in own.keys() & {"ksp_max_it"}}
            fallback = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_pc_side": "right"}
            self._solvers.append(self._create(fallback | limit, {}))
        self._own_rtol = own.get("ksp_rtol")
        self.iterations, self.converged = 0, True

    def _create(self, options: dict[str, Any], own: dict[str, Any]) -> Any:
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self._matrix)
        defaults: dict[str, Any] = {"ksp_max_it": 10_000, "ksp_atol": 0, "ksp_divtol": 1e10}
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

    def solve(self, operator: Operator, preconditioner: Operator, b: Floats, rtol: float) -> Floats:
        """Return an x with operator x ≈ b. The caller judges it by the true residual."""
        x = np.zeros_like(b)
        vectors = [PETSc.Vec().createWithArray(a, comm=self._comm) for a in (b, x)]
        self._operator.operator, self._preconditioner.operator = operator, preconditioner
        try:
            for ksp in self._solvers:
                ksp.setTolerances(rtol=float(self._own_rtol or min(max(rtol, 1e-15), 0.5)))
                ksp.solve(*vectors)
                self.iterations += ksp.getIterationNumber()
                self.converged = ksp.getConvergedReason() > 0
                if self.converged:
                    break
        finally:
            # PETSc would otherwise keep the whole model alive, where the collector cannot see it.
            self._operator.operator = self._preconditioner.operator = None
            for vector in vectors:
                vector.destroy()
        return x
