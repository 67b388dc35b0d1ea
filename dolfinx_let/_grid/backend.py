"""The unit cell's equations on a uniform grid, with no assembled matrix."""

from dataclasses import replace
from math import prod

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.cutting.cells import GridCells
from dolfinx_let._geometry.cutting.element import box_element
from dolfinx_let._geometry.grid import Grid
from dolfinx_let._grid.factorization import Factorization
from dolfinx_let._grid.forces import CellForces
from dolfinx_let._grid.partition import Partition
from dolfinx_let._grid.preconditioner import FourierPreconditioner
from dolfinx_let._materials.protocol import CONDUCTION, FINITE_STRAIN, SMALL_STRAIN, is_symmetric
from dolfinx_let._materials.void import RESIDUAL_STIFFNESS
from dolfinx_let._model.composite import Composite
from dolfinx_let._model.discretization import Discretization, cut
from dolfinx_let._parallel import collective, total
from dolfinx_let._points.fbar import FBar
from dolfinx_let._points.points import MaterialPoints
from dolfinx_let._results.accuracy_check import AccuracyCheck
from dolfinx_let._results.snapshot import GridPiece
from dolfinx_let._solvers.matrix import is_small
from dolfinx_let._solvers.options import SolverOptions
from dolfinx_let._solvers.stopping import Residual

# From this many cells on, the transforms take long enough to be worth doing in single precision.
_SINGLE_FROM = 4096

# A linear solve with more iterations than this costs more than a factorisation of a plane grid.
_SLOW_ITERATIONS = 200


class GridBackend:
    """Vectors are those of its ``Partition``. One that is passed in must be writable."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        grid: Grid,
        composite: Composite,
        discretization: Discretization,
        solver: SolverOptions,
        boundary: str,
    ) -> None:
        if ignored := solver.for_petsc(krylov=False):
            raise InputError(
                f"the grid back end has its own preconditioner, so {', '.join(ignored)} cannot "
                "apply; only ksp_ options do. Choose backend = 'ufl' for the others"
            )
        self.comm, self.grid, self._discretization = comm, grid, discretization
        self.dim = dim = len(grid.cells)
        self.volume, self.cell_count = prod(grid.size), prod(grid.cells)
        c = 1 if composite._kinematics == CONDUCTION else dim
        self._boundary, self._solver = boundary, solver
        # Free faces are those of a periodic grid with one more layer of cells, left empty.
        self.partition = Partition(comm, [n + (boundary == "traction") for n in grid.cells], c)
        nodes = self.partition.ranges
        ranges = [range(r.start, min(r.stop, n)) for r, n in zip(nodes, grid.cells, strict=True)]
        self._element = element = box_element(dim, discretization.central_share)
        self._cells = GridCells(grid, ranges, element, boundary == "periodic")
        self.size = self.partition.size
        self._forces = CellForces(
            self._cells.shape, self.partition.padded_shape, element, grid.spacing
        )
        self._preconditioner: FourierPreconditioner | None = None
        self.use(self.cut(composite))
        self.accuracy = AccuracyCheck(comm, discretization, element)

    def cut(self, composite: Composite) -> MaterialPoints:
        """Return the virgin material points of a composite."""
        cuts = cut(self.comm, composite, self._cells, self._discretization)
        with collective(self.comm):
            return MaterialPoints(
                composite, cuts, self._forces.weights, self.dim, self._discretization.fbar
            )

    def use(self, points: MaterialPoints) -> None:
        """Solve with these material points from now on."""
        self.points, self._preconditioner = points, None
        self._factorization: Factorization | None = None
        self._iterations = 0
        self._forces.use(points)

    def residual(self, u: Floats, H: Floats, linearized: bool = False) -> tuple[Residual, Floats]:
        """Return the nodal forces and the mean stress for the gradient H + ∇u."""
        forces, layout = np.empty(self.size), self.points.layout
        with self.partition.halo(u), collective(self.comm):
            integral, squares = self._forces.evaluate(u, H, linearized, forces)
        self._fold(forces)
        sums = total(self.comm, np.append(integral, [u @ u, squares]))

        h, force = self.grid.spacing.min(), np.sqrt(sums[-1])
        strain = np.abs(H).max() + np.sqrt(sums[-2] / self.cell_count) / h
        strain += layout.kinematics == FINITE_STRAIN and not linearized
        modulus = self.comm.allreduce(self.points.largest_modulus(), MPI.MAX)
        unit_force = self.volume / h / np.sqrt(self.cell_count)
        magnitude = force + modulus * strain * unit_force
        pore_force = self.points.pore_modulus() * np.abs(H).max() * unit_force
        return Residual(forces, force, magnitude, pore_force), sums[:-2] / self.volume

    def _fold(self, forces: Floats) -> None:
        self.partition.fold_halo(forces)
        if self._boundary == "displacement":
            nodal = self.partition.own(forces)
            for axis, nodes in enumerate(self.partition.ranges, 1):
                if 0 in nodes:
                    np.moveaxis(nodal, axis, 0)[0] = 0

    def uniform_forces(self, stress: Floats) -> Floats:
        """Return the nodal forces of a uniform stress."""
        forces = np.empty(self.size)
        self._forces.of_stress(stress, forces)
        self._fold(forces)
        return forces

    def moments(self, forces: Floats) -> Floats:
        """Return Σ f ⊗ x over all nodes, flat."""
        nodal, columns = self.partition.own(forces), []
        for axis, nodes in enumerate(self.partition.ranges):
            across = tuple(other + 1 for other in range(self.dim) if other != axis)
            columns.append(nodal.sum(axis=across) @ (np.array(nodes) * self.grid.spacing[axis]))
        return total(self.comm, np.transpose(columns).ravel())

    def linearize(self) -> None:
        """Take the mean tangent as the preconditioner's medium, as long as that is stable."""
        if self._preconditioner is not None and self.points.linear:
            return
        slow, self._iterations = self._iterations > _SLOW_ITERATIONS, 0
        if slow and self._factorization is None and self._may_factorize():
            self._factorization = Factorization(self.partition, self.grid.spacing, self._boundary)
        if self._factorization is not None:
            self._factorization.update(self.multiply)
            return
        mean = total(self.comm, self.points.tangent_integral()) / self.volume
        layout, weights = self.points.layout, self._forces.weights
        unit = self._forces.corner_gradients()
        if layout.fbar:
            shares = weights / weights.sum()
            unit = FBar(replace(layout, kinematics=SMALL_STRAIN), unit, shares).gradient
        stresses = weights[..., None] * unit @ (mean + mean.T) / 2
        matrix = np.tensordot(stresses, unit, ((1, 2), (1, 2)))
        single = self._single_will_do(mean)
        if self._preconditioner is None or (self._preconditioner.single and not single):
            self._preconditioner = FourierPreconditioner(
                self.partition, self._element.corners, self._boundary, single
            )
        self._preconditioner.update(matrix)

    def _may_factorize(self) -> bool:
        # At finite strain, only conjugate gradients show the direction in which a cell buckles.
        shape, components = self.partition.shape, self.partition.padded_shape[0]
        return (
            self.dim == 2
            and min(shape) >= 3
            and is_small(components * prod(shape), self.dim)
            and self.points.layout.kinematics != FINITE_STRAIN
        )

    def _single_will_do(self, mean: Floats) -> bool:
        """Return whether the preconditioner may work in single precision.

        That costs no accuracy, since the residual stays in double precision. But it slows or stops
        the convergence where a pore's own stiffness counts, in a nearly incompressible medium, and
        in the Krylov methods that are not our conjugate gradients.
        """
        composite, solver, dim = self.points.composite, self._solver, self.dim
        modes = dim if composite._kinematics == CONDUCTION else dim * (dim + 1) // 2
        moduli = np.linalg.eigvalsh(mean + mean.T)[-modes:]
        return bool(
            self.cell_count >= _SINGLE_FROM
            and self._boundary != "traction"
            and solver.rtol > RESIDUAL_STIFFNESS
            and moduli[0] > 1e-4 * moduli[-1]
            and all(map(is_symmetric, composite._laws))
            and "ksp_type" not in solver.for_petsc(krylov=True)
        )

    def multiply(self, du: Floats, out: Floats) -> None:
        """Apply the tangent stiffness."""
        with self.partition.halo(du):
            self._forces.of_tangent(du, out)
        self._fold(out)

    def respond(self, du: Floats, dH: Floats, out: Floats) -> Floats:
        """Do the same for the gradient dH + ∇du, and return the mean of the active stress."""
        with self.partition.halo(du):
            integral, _ = self._forces.evaluate(du, dH, True, out)
        self._fold(out)
        return total(self.comm, self.points.layout.restrict(integral)) / self.volume

    def precondition(self, r: Floats, out: Floats) -> None:
        """Apply the inverse of the homogeneous stiffness, or of the tangent itself."""
        assert self._preconditioner is not None
        self._iterations += 1
        (self._factorization or self._preconditioner)(r, out)

    def balance(self, r: Floats) -> None:
        """Remove the net force, which is round-off."""
        if self._boundary != "displacement":
            nodal = self.partition.own(r)
            net = total(self.comm, nodal.sum(axis=tuple(range(1, nodal.ndim)), keepdims=True))
            nodal -= net / prod(self.partition.shape)

    def locate(self, u: Floats, H: Floats) -> None:
        """Choose the field that ``sample`` and ``piece`` read."""
        self._u, self._H = u.copy(), H
        self.partition.fill_halo(self._u)

    def sample(self, cells: Indices) -> tuple[Floats, Floats, Indices]:
        """Return the cells' gradients, the positions of their points, and their grid indices."""
        local = np.unravel_index(cells, self._cells.shape)
        index = np.array(local).T + [r.start for r in self._cells.ranges]
        x = self.grid.origin + (index[:, None] + self._element.points) * self.grid.spacing
        gradient = self._forces.gradients(self._u, cells, self._H)
        return gradient, x, np.ravel_multi_index(tuple(index.T), self.grid.cells)

    def piece(self) -> GridPiece:
        """Return this rank's cells, with the displacement H·x + u on their nodes."""
        shape = [n + 1 if self._cells.count else 0 for n in self._cells.shape]
        nodal = self._by_node(self._u)[tuple(map(slice, shape))].copy()
        for axis, line in enumerate(np.ix_(*map(np.arange, shape))):
            index = line + self._cells.ranges[axis].start
            x = self.grid.origin[axis] + index * self.grid.spacing[axis]
            nodal += x[..., None] * self._H.reshape(-1, self.dim)[:, axis]
        return GridPiece(self.grid, self._cells.ranges, nodal)

    def cell_keys(self) -> Indices:
        """Return a number for each cell that does not depend on the partition."""
        lines = (np.array(r, dtype=np.int64) for r in self._cells.ranges)
        return np.ravel_multi_index(np.ix_(*lines), self.grid.cells).ravel()

    def cell_values(self, u: Floats) -> Floats:
        """Return the values on each cell's nodes, ``(cells, entries)``."""
        with self.partition.halo(u):
            values = np.stack(self._at_corners(u), axis=-2)
        return values.reshape(self._cells.count, prod(values.shape[-2:]))

    def from_cell_values(self, values: Floats) -> Floats:
        """Undo ``cell_values``."""
        u, counts = np.zeros(self.size), np.zeros(self.size)
        values = values.reshape(*self._cells.shape, 2**self.dim, self.partition.padded_shape[0])
        for rows, sums in (values, u), (np.ones_like(values), counts):
            for k, corner in enumerate(self._at_corners(sums)):
                corner += rows[..., k, :]
            self.partition.fold_halo(sums)
        return u / np.maximum(counts, 1)

    def _by_node(self, vector: Floats) -> Floats:
        return np.moveaxis(self.partition.padded(vector), 0, -1)

    def _at_corners(self, vector: Floats) -> list[Floats]:
        """Return a view of the values at each corner of all cells, ``(*cells, components)``."""
        nodal, corners = self._by_node(vector), self._element.corners.astype(int)
        return [nodal[tuple(map(slice, start, start + self._cells.shape))] for start in corners]
