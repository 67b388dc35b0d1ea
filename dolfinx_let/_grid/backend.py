"""The unit cell's equations on a uniform grid, with no assembled matrix."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats, Indices, chunks
from dolfinx_let._composite.blocks import Block, LinearBlock
from dolfinx_let._composite.composite import Composite
from dolfinx_let._composite.discretization import Discretization, cut
from dolfinx_let._composite.fbar import FBar
from dolfinx_let._composite.points import MaterialPoints
from dolfinx_let._composite.snapshot import GridPiece
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.cells import GridCells
from dolfinx_let._geometry.element import box_element
from dolfinx_let._geometry.grid import Grid
from dolfinx_let._grid.kernels import gather, scatter
from dolfinx_let._grid.partition import Partition
from dolfinx_let._grid.preconditioner import FourierPreconditioner
from dolfinx_let._materials.protocol import CONDUCTION, FINITE_STRAIN, SMALL_STRAIN
from dolfinx_let._parallel import collective, total
from dolfinx_let._solvers.newton import Residual
from dolfinx_let._solvers.options import SolverOptions

_CELLS_IN_CHUNK = 1024


def _is_uniform(block: Block) -> bool:
    return isinstance(block, LinearBlock) and len(block.materials) == 1


class GridBackend:
    """Gathers a chunk of cells, multiplies by small dense matrices, and scatters the forces."""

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
        self.components = c = 1 if composite._kinematics == CONDUCTION else dim
        self._boundary = boundary
        # Free faces are those of a periodic grid with one more layer of cells, left empty.
        self.partition = Partition(comm, [n + (boundary == "traction") for n in grid.cells])
        nodes = self.partition.ranges
        ranges = [range(r.start, min(r.stop, n)) for r, n in zip(nodes, grid.cells, strict=True)]
        self._element = element = box_element(dim, discretization.central_share)
        self._cells = GridCells(grid, ranges, element, boundary == "periodic")
        self.size = prod(self.partition.local_shape) * c

        self._u, self._f = self.partition.padded(c), self.partition.padded(c)
        corners = np.ravel_multi_index(tuple(element.corners.T.astype(int)), (2,) * dim)
        self._offsets = np.zeros(0, np.uint32)
        if self.size:
            first_cell = np.arange(self._u.size).reshape(self._u.shape)[(slice(2),) * dim]
            self._offsets = first_cell.reshape(-1, c)[corners].ravel().astype(np.uint32)

        # Gradients are U @ B for a cell's nodal values U, and its forces are P @ Bw.
        self._weights = element.weights[None] * grid.spacing.prod()
        B = np.einsum("qaj,ik->aiqkj", element.gradients / grid.spacing, np.eye(c))
        self._B = B.reshape(len(corners) * c, -1)
        self._Bw = np.ascontiguousarray((self._B * np.repeat(self._weights, c * dim)).T)
        self._preconditioner: FourierPreconditioner | None = None
        self.use(self.cut(composite))

    def cut(self, composite: Composite) -> MaterialPoints:
        """Return the virgin material points of a composite."""
        cuts = cut(self.comm, composite, self._cells, self._discretization)
        with collective(self.comm):
            return MaterialPoints(
                composite, cuts, self._weights, self.dim, self._discretization.fbar
            )

    def use(self, points: MaterialPoints) -> None:
        """Solve with these material points from now on."""
        self.points, self._preconditioner = points, None
        first = self._first_entries()
        self._first = {block: first[block.cells] for block in points.blocks}
        unit = self._B.reshape(len(self._B), points.layout.points, -1)
        self._matrices = {
            block: points.stress_change(block, slice(1), unit).reshape(len(unit), -1) @ self._Bw
            for block in points.blocks
            if _is_uniform(block)
        }

    def residual(self, u: Floats, H: Floats, linearized: bool = False) -> tuple[Residual, Floats]:
        """Return the nodal forces and the mean stress for the gradient H + ∇u."""
        forces, layout = np.empty(self.size), self.points.layout
        self.partition.pad(u, self._u)
        sums: Floats = np.zeros(prod(layout.shape) + 2)
        with collective(self.comm):
            for cell_forces, stress in self._sweep(H, linearized):
                sums[-1] += np.vdot(cell_forces, cell_forces)
                sums[layout.active if linearized else slice(-2)] += stress
        self._fold(forces)
        sums[-2] = u @ u
        sums = total(self.comm, sums)

        h, force = self.grid.spacing.min(), np.sqrt(sums[-1])
        strain = np.abs(H).max() + np.sqrt(sums[-2] / self.cell_count) / h
        strain += layout.kinematics == FINITE_STRAIN and not linearized
        modulus = self.comm.allreduce(self.points.largest_modulus(), MPI.MAX)
        magnitude = force + modulus * strain * self.volume / h / np.sqrt(self.cell_count)
        return Residual(forces, force, magnitude), sums[:-2] / self.volume

    def _sweep(self, H: Floats, linearized: bool) -> Iterator[tuple[Floats, Floats]]:
        """Add up the forces in the padded array. Yield each chunk's, and its stress integral."""
        points, u, f = self.points, self._u.ravel(), self._f.ravel()
        law = points.stress_change if linearized else points.stress
        f[:] = 0

        def respond(block: Block, part: slice, U: Floats) -> tuple[Floats, Floats]:
            stress = law(block, part, (U @ self._B).reshape(len(U), -1, len(H)) + H)
            active = stress if linearized else points.layout.restrict(stress)
            integral = self._weights[0] @ stress.sum(axis=0)
            return active.reshape(len(U), -1) @ self._Bw, integral

        for block, first in self._first.items():
            if block in self._matrices:
                at_rest, _ = respond(block, slice(1), np.zeros((1, len(self._B))))
                for part in chunks(len(first), _CELLS_IN_CHUNK):
                    U = gather(u, first[part], self._offsets)
                    forces = U @ self._matrices[block]
                    forces += at_rest
                    scatter(forces, first[part], self._offsets, f)
                    mean = np.full((1, len(U)), 1 / len(U)) @ U
                    yield forces, len(U) * respond(block, slice(1), mean)[1]
            else:
                for part in block.parts():
                    forces, integral = respond(block, part, gather(u, first[part], self._offsets))
                    scatter(forces, first[part], self._offsets, f)
                    yield forces, integral

    def _fold(self, forces: Floats) -> None:
        self.partition.fold(self._f, forces)
        if self._boundary == "displacement":
            nodal = forces.reshape(*self.partition.local_shape, self.components)
            for axis, nodes in enumerate(self.partition.ranges):
                if 0 in nodes:
                    np.moveaxis(nodal, axis, 0)[0] = 0

    def uniform_forces(self, stress: Floats) -> Floats:
        """Return the nodal forces of a uniform stress."""
        cell_forces = np.tile(stress, (_CELLS_IN_CHUNK, self.points.layout.points)) @ self._Bw
        self._f[:] = 0
        for first in self._first.values():
            for part in chunks(len(first), _CELLS_IN_CHUNK):
                scatter(cell_forces, first[part], self._offsets, self._f.ravel())
        forces = np.empty(self.size)
        self._fold(forces)
        return forces

    def linearize(self) -> None:
        """Take the mean tangent as the preconditioner's medium, as long as that is stable."""
        if self._preconditioner is not None and self.points.linear:
            return
        mean = total(self.comm, self.points.tangent_integral()) / self.volume
        layout = self.points.layout
        unit = self._B.reshape(len(self._B), layout.points, -1)
        if layout.fbar:
            shares = self._weights / self._weights.sum()
            unit = FBar(replace(layout, kinematics=SMALL_STRAIN), unit, shares).gradient
        stresses = self._weights[..., None] * unit @ (mean + mean.T) / 2
        matrix = np.tensordot(stresses, unit, ((1, 2), (1, 2)))
        if self._preconditioner is None:
            self._preconditioner = FourierPreconditioner(
                self.partition, self._element.corners, self._boundary
            )
        self._preconditioner.update(matrix)

    def multiply(self, du: Floats, out: Floats) -> None:
        """Apply the tangent stiffness."""
        self.partition.pad(du, self._u)
        u, f, points = self._u.ravel(), self._f.ravel(), self.points
        f[:] = 0
        for block, first in self._first.items():
            matrix = self._matrices.get(block)
            for part in chunks(len(first), _CELLS_IN_CHUNK):
                U = gather(u, first[part], self._offsets)
                if matrix is None:
                    change = (U @ self._B).reshape(len(U), points.layout.points, -1)
                    forces = (
                        points.stress_change(block, part, change).reshape(len(U), -1) @ self._Bw
                    )
                else:
                    forces = U @ matrix
                scatter(forces, first[part], self._offsets, f)
        self._fold(out)

    def precondition(self, r: Floats, out: Floats) -> None:
        """Apply the inverse of the homogeneous stiffness."""
        assert self._preconditioner is not None
        self._preconditioner(r, out)

    def balanced(self, r: Floats) -> Floats:
        """Remove the net force, which is round-off."""
        if self._boundary == "displacement":
            return r
        nodal = r.reshape(-1, self.components)
        net = total(self.comm, np.ones(len(nodal)) @ nodal)
        return (nodal - net / prod(self.partition.shape)).ravel()

    def locate(self, u: Floats, H: Floats) -> None:
        """Choose the field that ``sample`` and ``piece`` read."""
        self.partition.pad(u, self._u)
        self._H = H

    def sample(self, cells: Indices) -> tuple[Floats, Floats, Indices]:
        """Return the cells' gradients, the positions of their points, and their grid indices."""
        local = np.unravel_index(cells, self._cells.shape)
        index = np.array(local).T + [r.start for r in self._cells.ranges]
        x = self.grid.origin + (index[:, None] + self._element.points) * self.grid.spacing
        gradient = (self._gather(local) @ self._B).reshape(len(cells), -1, len(self._H)) + self._H
        return gradient, x, np.ravel_multi_index(tuple(index.T), self.grid.cells)

    def piece(self) -> GridPiece:
        """Return this rank's cells, with the displacement H·x + u on their nodes."""
        shape = [n + 1 if self._cells.count else 0 for n in self._cells.shape]
        nodal = self._u[tuple(map(slice, shape))].copy()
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
        self.partition.pad(u, self._u)
        return gather(self._u.ravel(), self._first_entries(), self._offsets)

    def from_cell_values(self, values: Floats) -> Floats:
        """Undo ``cell_values``."""
        sums = np.empty((2, self.size))
        for rows, out in zip((values, np.ones_like(values)), sums, strict=True):
            self._f[:] = 0
            scatter(rows, self._first_entries(), self._offsets, self._f.ravel())
            self.partition.fold(self._f, out)
        return sums[0] / sums[1]

    def _first_entries(self) -> Indices:
        nodes = np.arange(0, self._u.size, self.components, dtype=np.uint32)
        return nodes.reshape(self._u.shape[:-1])[tuple(map(slice, self._cells.shape))].ravel()

    def _gather(self, local: tuple[Indices, ...]) -> Floats:
        first = np.ravel_multi_index(local, self._u.shape[:-1]) * self.components
        return gather(self._u.ravel(), first.astype(np.uint32), self._offsets)
