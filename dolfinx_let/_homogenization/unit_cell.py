"""The unit cell that users see."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats, count, positive
from dolfinx_let._composite.composite import Composite, require_composite
from dolfinx_let._composite.discretization import Discretization
from dolfinx_let._composite.fields import Fields, local_fields
from dolfinx_let._errors import InputError
from dolfinx_let._homogenization.backend import make_backend
from dolfinx_let._homogenization.path import Path
from dolfinx_let._homogenization.step import Step
from dolfinx_let._homogenization.stiffness import Stiffness
from dolfinx_let._materials.protocol import Material
from dolfinx_let._materials.tensors import voigt_basis
from dolfinx_let._solvers.newton import Convergence
from dolfinx_let._solvers.options import SolverOptions
from dolfinx_let._solvers.stepping import MAX_CUTS, advance

log = logging.getLogger("dolfinx_let")


class UnitCell:
    """A periodic cell of a composite. Under MPI, every rank makes the same calls.

    Args:
        domain: A ``Grid``, or a DOLFINx mesh of a box whose opposite faces match.
        composite: A ``Composite``, or a single material.
        method: ``"let"``, ``"ela"`` or ``"gpla"``.
        backend: ``"grid"``, ``"ufl"``, or ``"auto"`` for the first on a Grid and else the second.
        rtol: The factor by which the Euclidean norm of the residual must fall.
        max_iterations: The most Newton iterations in one step.
        petsc_options: Options for the linear solver, such as ``{"ksp_monitor": None}``.
        comm: The ranks that share a Grid. By default all.

    Attributes:
        backend: The back end in use.
        steps: All load steps that have converged.
    """

    def __init__(
        self,
        domain: Any,
        composite: Composite | Material,
        *,
        method: str = "let",
        backend: str = "auto",
        rtol: float = 1e-8,
        max_iterations: int = 25,
        petsc_options: Mapping[str, Any] | None = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        self._solver = SolverOptions(rtol, max_iterations, petsc_options)
        self._discretization = Discretization(method)
        self.backend, self._backend = make_backend(
            backend, comm, domain, require_composite(composite), self._discretization, self._solver
        )
        self._path = Path(self._backend, self._solver)
        self.steps: list[Step] = []
        self._on_new_geometry()

    @property
    def fractions(self) -> Mapping[Any, float]:
        """The volume fraction of each material in the discrete model."""
        return self._fractions

    def stiffness(self) -> Stiffness:
        """Return the effective stiffness of the unloaded cell, whatever its present load."""
        basis = voigt_basis(self._backend.dim)
        basis = basis.reshape(len(basis), -1)
        matrix = basis @ self._virgin_columns(basis).T
        return Stiffness((matrix + matrix.T) / 2)

    def load(
        self,
        *,
        strain: Any = None,
        stress: Any = None,
        F: Any = None,
        P: Any = None,
        steps: int = 1,
        duration: float = 1.0,
        callback: Callable[[Step], object] | None = None,
    ) -> list[Step]:
        """Load the cell along a straight segment, cutting steps back where they fail.

        Each tensor is a table of components such as ``{"xx": 0.01}``, or a whole matrix. A
        component keeps its last control and value until it is named; at first all are held
        undeformed.

        Args:
            strain: The mean strain at the end, for small-strain materials.
            stress: The mean stress at the end, for the components that should be free to deform.
            F: The mean deformation gradient at the end, for finite-strain materials.
            P: The mean Piola stress at the end, for the components that should be free.
            steps: The number of equal steps.
            duration: The time that the segment takes.
            callback: Called with each step once it has converged.

        Returns:
            The new steps.

        Raises:
            ConvergenceError: With the converged steps kept in ``steps``.
        """
        given = {"strain": strain, "stress": stress, "F": F, "P": P}
        path, origin, first = self._path, self._path.now, len(self.steps)
        end = origin.control.naming({key: v for key, v in given.items() if v is not None})
        start = end.at(origin.H, origin.stress)
        steps, duration = count("steps", steps), positive("duration", duration)

        def attempt(share: float) -> Convergence:
            return path.step(start.towards(end, share), origin.time + share * duration)

        def describe(share: float) -> str:
            return f"step {len(self.steps) + 1} ({start.towards(end, share)})"

        layout = self._backend.points.layout
        cuts = 0 if self._backend.points.linear else MAX_CUTS
        for k in range(steps):
            log.info("Step %d of %d", k + 1, steps, extra={"progress": (k, steps)})
            reports = advance(attempt, k / steps, (k + 1) / steps, describe, cuts)
            now, iterations = path.now, sum(report.iterations for report in reports)
            H, mean = layout.expand(now.H)[0], now.stress.reshape(layout.shape)
            self.steps.append(Step(now.time, H.copy(), mean.copy(), iterations, layout.kinematics))
            if callback is not None:
                callback(self.steps[-1])
        return self.steps[first:]

    def fields(self, material: Material | None = None, *, gather: bool = False) -> Fields:
        """Return the local fields under the present load.

        Args:
            material: The phase whose own strain and stress are wanted, in laminates too. By
                default, the mean over the phases at each point.
            gather: Whether every rank gets the points of all ranks.
        """
        backend = self._located()
        shape = None if backend.grid is None else backend.grid.cells
        return local_fields(
            backend.comm, backend.points, backend.sample, backend.dim, material, gather, shape
        )

    def displacement(self) -> Any:
        """Return the displacement H·x + u under the present load.

        Returns:
            For a Grid, the whole array of nodal values on every rank, ``(nx + 1, ny + 1, nz + 1,
            3)`` or ``(nx + 1, ny + 1, 2)``. For a mesh, a DOLFINx Function.
        """
        backend = self._located()
        if (grid := backend.grid) is None:
            return backend.displacement()
        H = self._path.now.H.reshape(-1, backend.dim)
        result = np.empty((*(n + 1 for n in grid.cells), len(H)))
        for index, u in backend.comm.allgather(backend.corner_values()):
            result[tuple(index.T)] = u + (grid.origin + index * grid.spacing) @ H.T
        return result

    def move(self, composite: Composite | None = None) -> None:
        """Cut the cell again, keeping all forms and matrices. The next ``load`` finds equilibrium.

        A material keeps its history wherever it still is, and starts virgin where it arrives.

        Args:
            composite: The new geometry. By default the old one is read again, which takes up the
                new values of a level-set Function.
        """
        old = self._backend.points
        points = self._backend.cut(require_composite(composite or old.composite))
        points.inherit(old)
        self._backend.use(points)
        self._on_new_geometry()

    def _on_new_geometry(self) -> None:
        self._fractions = self._backend.points.fractions(self._backend.comm, self._backend.volume)
        self._columns: Floats | None = None
        self._path.before, self._path.is_solved = None, False

    def _located(self) -> Any:
        if not self._path.is_solved:
            raise InputError("the cell has no local fields yet: call load() first")
        self._backend.locate(self._path.now.u, self._path.now.H)
        return self._backend

    def _virgin_columns(self, directions: Floats) -> Floats:
        if self._columns is None:
            backend, points = self._backend, self._backend.points
            swap = not points.linear and self._path.now.time > 0
            try:
                if swap:
                    backend.use(points.virgin())
                self._columns = Path(backend, self._solver).tangent_columns(directions)
            finally:
                if swap:
                    backend.use(points)
        return self._columns
