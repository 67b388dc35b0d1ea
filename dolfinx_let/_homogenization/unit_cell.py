"""The unit cell that users see."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats, count, positive
from dolfinx_let._errors import InputError, NoPathWarning, warn
from dolfinx_let._homogenization.backend import make_backend
from dolfinx_let._homogenization.bounds import bounds
from dolfinx_let._homogenization.connection import no_path_message, without_pores
from dolfinx_let._homogenization.path import Path
from dolfinx_let._homogenization.step import Step
from dolfinx_let._homogenization.stiffness import Stiffness
from dolfinx_let._materials.linearized import linearized
from dolfinx_let._materials.protocol import CONDUCTION, SMALL_STRAIN, Material, is_symmetric
from dolfinx_let._materials.tensors import to_matrix, voigt_basis
from dolfinx_let._materials.virgin import typical_tangent
from dolfinx_let._model.composite import Composite, require_composite
from dolfinx_let._model.discretization import Discretization
from dolfinx_let._points.points import MaterialPoints
from dolfinx_let._results.averages import Average, phase_averages
from dolfinx_let._results.error_indicator import converged_solution
from dolfinx_let._results.fields import Fields, local_fields
from dolfinx_let._results.snapshot import GridPiece, Snapshot, snapshot
from dolfinx_let._solvers.newton import Convergence
from dolfinx_let._solvers.options import SolverOptions
from dolfinx_let._solvers.stepping import MAX_CUTS, advance

log = logging.getLogger("dolfinx_let")


class UnitCell:
    """A sample of a composite, periodic by default. Under MPI, every rank makes the same calls.

    Args:
        domain: A ``Grid``, or a DOLFINx mesh of a box whose opposite faces match.
        composite: A ``Composite``, or a single material.
        boundary: ``"periodic"``, or for a sample that is not: uniform ``"displacement"`` or
            ``"traction"``.
        method: ``"let"``, ``"ela"`` or ``"gpla"``.
        fractions: ``"nodal"`` for the paper's formula, or ``"exact"`` for the true volumes.
        integration: ``"full"``, or ``"reduced"`` to put nearly all weight on the cell's centre.
        center_weight: That weight; by default 0.99.
        fbar: Whether to use F-bar, or B-bar at small strain, against volumetric locking.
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
        boundary: str = "periodic",
        method: str = "let",
        fractions: str = "nodal",
        integration: str = "full",
        center_weight: float | None = None,
        fbar: bool = False,
        backend: str = "auto",
        rtol: float = 1e-8,
        max_iterations: int = 25,
        petsc_options: Mapping[str, Any] | None = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        self._solver = SolverOptions(rtol, max_iterations, petsc_options)
        self._discretization = Discretization(method, fractions, integration, center_weight, fbar)
        self.backend, self._backend = make_backend(
            backend,
            comm,
            domain,
            require_composite(composite),
            self._discretization,
            self._solver,
            boundary,
        )
        self._path = Path(self._backend, self._solver)
        self.steps: list[Step] = []
        self._was_cut = False
        self._options = {"boundary": boundary, "backend": self.backend} | vars(self._discretization)
        self._on_new_geometry()

    @property
    def fractions(self) -> Mapping[Any, float]:
        """The volume fraction of each material in the discrete model."""
        return self._fractions

    @property
    def time(self) -> float:
        """The time of the last converged state."""
        return self._path.now.time

    def stiffness(self) -> Stiffness:
        """Return the effective stiffness of the unloaded cell, whatever its present load."""
        self._require(conduction=False)
        basis = voigt_basis(self._backend.dim)
        return Stiffness(self._effective_matrix(basis.reshape(len(basis), -1)))

    def conductivity(self) -> Floats:
        """Return the effective conductivity tensor of a cell of conductors."""
        self._require(conduction=True)
        return self._effective_matrix(np.eye(self._backend.dim))

    def thermal_expansion(self) -> Floats:
        """Return the effective expansion tensor; in 2D, the apparent one of plane strain.

        It is NaN in the directions in which the solid is not connected.
        """
        stiffness, points, dim = self.stiffness(), self._backend.points, self._backend.dim
        heated = [linearized(law, heated=True) for law in points.composite._laws]
        with self._using(points.virgin(heated)) as path:
            path.step(path.now.control, 1.0)
        return -stiffness._strain(path.now.stress.reshape(3, 3)[:dim, :dim])

    def bounds(self) -> dict[str, Floats]:
        """Return bounds on ``stiffness().voigt`` or ``conductivity()`` from the fractions alone.

        The keys are ``reuss`` and ``voigt``. If all phases are isotropic there are also
        ``hashin_shtrikman_lower`` and ``hashin_shtrikman_upper``, which bound an isotropic cell.
        """
        laws = self._backend.points.composite._laws
        return bounds(laws, list(self._fractions.values()), self._backend.dim)

    def tangent(self) -> Floats:
        """Return the derivative of the last step's mean stress by its mean gradient.

        This is the consistent tangent that a larger model needs: ∂σ/∂ε, or ∂P/∂F at finite strain,
        shaped ``(dim, dim, dim, dim)``.
        """
        if self.steps:
            self._located()
        if self._was_cut and any(block.state for block in self._backend.points.stateful):
            warn(
                "the last step was cut back, so for materials with a history this is the tangent "
                "of its last part only"
            )
        layout = self._backend.points.layout
        shape, directions = (layout.dim,) * len(layout.shape), np.eye(len(layout.active))
        if layout.kinematics != SMALL_STRAIN:
            return self._path.tangent_columns(directions).T.reshape(*shape, *shape)
        basis = voigt_basis(layout.dim).reshape(-1, len(directions))
        return (self._path.tangent_columns(basis).T @ np.ceil(basis)).reshape(*shape, *shape)

    def load(
        self,
        *,
        strain: Any = None,
        stress: Any = None,
        F: Any = None,
        P: Any = None,
        gradient: Any = None,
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
            gradient: The mean temperature gradient at the end, a vector, for conductors.
            steps: The number of equal steps.
            duration: The time that the segment takes.
            callback: Called with each step once it has converged.

        Returns:
            The new steps.

        Raises:
            ConvergenceError: With the converged steps kept in ``steps``. The cell stays at the last
                equilibrium that it found, which may be part of the way into the next: see ``time``.
        """
        given = {"strain": strain, "stress": stress, "F": F, "P": P, "gradient": gradient}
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
            self._was_cut = len(reports) > 1
            now, iterations = path.now, sum(report.iterations for report in reports)
            H, mean = layout.expand(now.H)[0], now.stress.reshape(layout.shape)
            self.steps.append(Step(now.time, H.copy(), mean.copy(), iterations, layout.kinematics))
            if callback is not None:
                callback(self.steps[-1])
        if self._backend.accuracy.is_due(steps):
            backend = self._located()
            solution = converged_solution(backend.points, backend.sample)
            backend.accuracy.of_step(backend.points, solution)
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

    def averages(self) -> Mapping[Any, Average]:
        """Return the mean strain and stress of each material that the cell holds."""
        backend = self._located()
        return phase_averages(backend.comm, backend.points, backend.sample)

    def displacement(self) -> Any:
        """Return the displacement H·x + u under the present load.

        Returns:
            For a Grid, the whole array of nodal values on every rank, ``(nx + 1, ny + 1, nz + 1,
            3)`` or ``(nx + 1, ny + 1, 2)``. For a mesh, a DOLFINx Function. In conduction it is
            the temperature, with no last axis.
        """
        backend = self._located()
        if (grid := backend.grid) is None:
            return backend.displacement()
        shape = (backend.dim,) * (len(backend.points.layout.shape) - 1)
        result = np.empty((*(n + 1 for n in grid.cells), *shape))
        for piece in backend.comm.allgather(backend.piece()):
            if isinstance(piece, GridPiece):
                lines = zip(piece.ranges, piece.nodal.shape, strict=False)
                nodes: Any = tuple(slice(r.start, r.start + n) for r, n in lines)
            else:
                nodes = tuple(np.round((piece.x - grid.origin) / grid.spacing).astype(int).T)
            result[nodes] = piece.nodal if shape else piece.nodal[..., 0]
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

    def _snapshot(self, materials: Mapping[str, Material] | None, fields: bool = True) -> Snapshot:
        backend, now = self._located() if fields else self._backend, self._path.now
        backend.locate(now.u, now.H)
        sample = backend.sample if fields else None
        return snapshot(backend.comm, backend.piece(), backend.points, sample, materials)

    def _on_new_geometry(self) -> None:
        self._fractions = self._backend.points.fractions(self._backend.comm, self._backend.volume)
        self._matrix: Floats | None = None
        self._path.before, self._path.is_solved = None, False

    def _located(self) -> Any:
        if not self._path.is_solved:
            raise InputError("the cell has no local fields yet: call load() first")
        self._backend.locate(self._path.now.u, self._path.now.H)
        return self._backend

    def _require(self, conduction: bool) -> None:
        if conduction != (self._backend.points.layout.kinematics == CONDUCTION):
            kind, name = ("solids", "stiffness") if conduction else ("conductors", "conductivity")
            raise InputError(f"this is a cell of {kind}: ask for its {name}()")

    @contextmanager
    def _using(self, points: MaterialPoints) -> Iterator[Path]:
        """Yield a new path on other material points, and leave the cell's own state alone."""
        own = self._backend.points
        if points is not own:
            self._backend.use(points)
        try:
            yield Path(self._backend, self._solver)
        finally:
            if points is not own:
                self._backend.use(own)

    def _effective_matrix(self, directions: Floats) -> Floats:
        """Return the stiffness or the conductivity, from one unit load in each direction."""
        if self._matrix is None:
            points, dim = self._backend.points, self._backend.dim
            if not points.linear:
                # Their constant tangents take the fast path, and leave any history alone.
                points = points.virgin([linearized(law) for law in points.composite._laws])
            with self._using(points) as path:
                matrix: Floats = directions @ path.tangent_columns(directions, check=True).T
            modes = directions[:0]
            if points.pore is not None:
                pore = to_matrix(typical_tangent(points.pore), dim)
                matrix, modes = without_pores(matrix, pore, self._solver.rtol)
            symmetric = points.symmetric or all(
                is_symmetric(linearized(law)) for law in points._laws
            )
            self._matrix = (matrix + matrix.T) / 2 if symmetric else matrix
            if len(modes):
                conducts = points.layout.kinematics == CONDUCTION
                warn(
                    no_path_message(modes, dim, conducts, self._options["boundary"]), NoPathWarning
                )
        return self._matrix.copy()
