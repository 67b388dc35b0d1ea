"""A user's own boundary-value problem."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dolfinx_let._arrays import number
from dolfinx_let._errors import ConvergenceError, InputError
from dolfinx_let._fem.mesh import mesh_piece
from dolfinx_let._fem.system import FormSystem
from dolfinx_let._materials.protocol import Material
from dolfinx_let._results.error_indicator import converged_solution
from dolfinx_let._results.snapshot import Snapshot, snapshot
from dolfinx_let._solvers.newton import Convergence, Newton
from dolfinx_let._solvers.options import SolverOptions
from dolfinx_let._solvers.stepping import advance


class Problem:
    """Solves F(u; v) = 0 by Newton's method with consistent tangents.

    Args:
        F: The residual: a UFL form that holds the stress of one or more ``MaterialField``.
        u: The unknown. It is the first guess, and holds the solution afterwards.
        bcs: DOLFINx Dirichlet conditions. A free body under balanced loads needs none.
        rtol: The factor by which the Euclidean norm of the residual must fall.
        max_iterations: The most Newton iterations in one step.
        petsc_options: Options for the linear solver, such as ``{"pc_type": "gamg"}``.

    Attributes:
        time: The time of the last converged step.
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        bcs: Sequence[Any] = (),
        *,
        rtol: float = 1e-8,
        max_iterations: int = 25,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        options = SolverOptions(rtol, max_iterations, petsc_options)
        self._system = FormSystem(F, u, bcs, options)
        self._newton = Newton(self._system.comm, self._system.size, options)
        self.time = 0.0

    def solve(self, dt: float = 1.0) -> Convergence:
        """Take one step to the present loads, and advance the materials' state.

        Args:
            dt: The duration of the step, for rate-dependent materials.

        Raises:
            ConvergenceError: With ``u``, the stress and the state as they were before.
        """
        if number("dt", dt) < 0:
            raise InputError(f"dt must not be negative, not {dt}")
        system = self._system
        kept = system.u.x.array.copy()
        start = kept[: system.size]
        stresses = [field.stress.x.array.copy() for field in system.fields]
        for field in system.fields:
            field._points.dt = dt
        system.restart()
        try:
            _, report = self._newton.solve(system, start, system.lifting(start))
        except BaseException as error:
            system.u.x.array[:] = kept
            for field, stress in zip(system.fields, stresses, strict=True):
                field._points.revert()
                field.stress.x.array[:] = stress
            if isinstance(error, ConvergenceError) and (free := len(system.solver.free_modes)):
                raise ConvergenceError(
                    f"{error}. The body is free in {free} rigid motions: are its loads in balance?"
                ) from None
            raise
        for field in system.fields:
            field._points.commit()
        self.time += dt
        for field in system.fields:
            if field._accuracy.is_due(1):
                field._accuracy.of_step(
                    field._points, converged_solution(field._points, field._sample)
                )
        return report

    def advance(self, load: Callable[[float], object], time: float) -> list[Convergence]:
        """Step from the present ``time`` to a later one, halving the step where it fails.

        Args:
            load: Sets the constants and boundary values of the problem for a given time.
            time: The time to reach.

        Returns:
            How each step converged: one entry unless the step was cut.

        Raises:
            ConvergenceError: With the problem and its loads at the last converged time.
        """
        if number("time", time) <= self.time:
            raise InputError(f"time must be later than the present {self.time:g}, not {time:g}")

        def attempt(t: float) -> Convergence:
            load(t)
            try:
                report = self.solve(t - self.time)
            except ConvergenceError:
                load(self.time)
                raise
            self.time = t
            return report

        return advance(attempt, self.time, time, lambda t: f"time {t:.6g}")

    def _snapshot(self, materials: Mapping[str, Material] | None) -> Snapshot:
        u = self._system.u
        if len(self._system.fields) > 1 or u.function_space.ufl_element().is_mixed:
            raise InputError("only a problem with one MaterialField and one unknown can be shown")
        [field] = self._system.fields
        piece = mesh_piece(field._mesh, field._element, u)
        return snapshot(self._system.comm, piece, field._points, field._sample, materials)
