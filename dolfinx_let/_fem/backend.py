"""The unit cell's equations on any mesh of a box, assembled from UFL."""

from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._errors import InputError
from dolfinx_let._fem.field import MaterialField
from dolfinx_let._fem.matrix_free import MatrixFreeSystem
from dolfinx_let._fem.mesh import bounding_box, mesh_piece, owned_cells, require_box, require_mesh
from dolfinx_let._fem.periodic import periodic_space
from dolfinx_let._fem.system import FormSystem
from dolfinx_let._geometry.grid import Grid
from dolfinx_let._materials.protocol import CONDUCTION
from dolfinx_let._model.composite import Composite
from dolfinx_let._model.discretization import Discretization
from dolfinx_let._parallel import total
from dolfinx_let._points.points import MaterialPoints
from dolfinx_let._results.snapshot import MeshPiece
from dolfinx_let._solvers.matrix import is_small
from dolfinx_let._solvers.options import SolverOptions, has_outside_options
from dolfinx_let._solvers.stopping import Residual


def _supports(boundary: str, lower: Floats, upper: Floats, V: Any) -> list[Any]:
    def on_faces(x: Floats) -> np.ndarray:
        inside = (x[: len(lower)].T - lower) / (upper - lower)
        return (np.minimum(inside, 1 - inside) < 1e-7).any(axis=1)

    if boundary != "displacement":
        return []
    return [fem.dirichletbc(np.zeros(V.value_shape), fem.locate_dofs_geometrical(V, on_faces), V)]


class MeshBackend:
    """The unknown is the fluctuation, of the same degree as the mesh.

    ``grid`` is the grid that the mesh was made from, if any.
    """

    def __init__(
        self,
        mesh: Any,
        grid: Grid | None,
        composite: Composite,
        discretization: Discretization,
        solver: SolverOptions,
        boundary: str,
    ) -> None:
        require_mesh(mesh)
        require_box(mesh)
        self.comm, self.mesh, self.grid = mesh.comm, mesh, grid
        self.dim = dim = mesh.topology.dim
        lower, upper = bounding_box(mesh)
        # Holes in the mesh are pores, and count towards the volume of the cell.
        self.volume = float(prod(upper - lower))
        self.cell_count = mesh.topology.index_map(dim).size_global
        shape = () if composite._kinematics == CONDUCTION else (dim,)
        self._plain = fem.functionspace(mesh, ("Lagrange", mesh.geometry.cmaps[0].degree, shape))
        self._periodic = periodic = boundary == "periodic"
        V = periodic_space(self._plain) if periodic else self._plain
        u, self._H = fem.Function(V), fem.Constant(mesh, np.zeros((*shape, dim)))
        self._field = field = MaterialField(
            mesh, composite, self._H + ufl.grad(u), periodic=periodic, **vars(discretization)
        )
        F = ufl.inner(field.stress, ufl.grad(ufl.TestFunction(V))) * field.dx
        if boundary == "traction" and field._volume < (1 - 1e-9) * self.volume:
            raise InputError("uniform tractions need a mesh that fills its box; mesh holes as Void")
        supports = partial(_supports, boundary, lower, upper)
        # A preconditioner that the user chooses is meant for the whole matrix.
        chosen = solver.for_petsc(krylov=False) or has_outside_options("pc_")
        system: FormSystem | MatrixFreeSystem
        if chosen or is_small(V.dofmap.index_map.size_global * V.dofmap.index_map_bs, dim):
            system = FormSystem(F, u, supports(V), solver)
            system.solver.floating = boundary == "traction"
        else:
            system = MatrixFreeSystem(F, u, supports, solver)
        self._system = system
        self.size, self.cut, self.accuracy = system.size, field._cut, field._accuracy
        self.linearize, self.balance = system.linearize, system.balance
        self.multiply, self.precondition = system.multiply, system.precondition

    @property
    def points(self) -> MaterialPoints:
        """The material points in use."""
        return self._field._points

    def use(self, points: MaterialPoints) -> None:
        """Solve with these material points from now on."""
        self._field._use(points)
        self._system.restart()

    def residual(self, u: Floats, H: Floats, linearized: bool = False) -> tuple[Residual, Floats]:
        """Return the nodal forces and the mean stress for the gradient H + ∇u."""
        self._H.value = H.reshape(self._H.ufl_shape)
        residual = self._system.residual(u, linearized)
        if self._periodic and self.cell_count == 1 and self._plain.ufl_element().degree == 1:
            residual.values[:] = 0  # All forces act on one node, and cancel.
        return residual, self._system.summaries[0].mean * self._field._volume / self.volume

    def respond(self, du: Floats, dH: Floats, out: Floats) -> Floats:
        """Write the forces of the last tangent for dH + ∇du, and return the mean active stress."""
        if isinstance(self._system, MatrixFreeSystem):
            return self._system.respond(du, dH, out) / self.volume
        residual, stress = self.residual(du, dH, linearized=True)
        out[:] = residual.values
        return self.points.layout.restrict(stress)

    def uniform_forces(self, stress: Floats) -> Floats:
        """Return the nodal forces of a uniform stress."""
        self._field._stress_rows[:] = stress
        return self._system._assemble()

    def moments(self, forces: Floats) -> Floats:
        """Return Σ f ⊗ x over all nodes, flat, if the space is not periodic."""
        nodal = forces.reshape(-1, self._plain.dofmap.index_map_bs)
        return total(self.comm, (nodal.T @ self._positions[: len(nodal)]).ravel())

    @cached_property
    def _positions(self) -> Floats:
        return self._plain.tabulate_dof_coordinates()[:, : self.dim] - bounding_box(self.mesh)[0]

    def locate(self, u: Floats, H: Floats) -> None:
        """Choose the field that ``sample``, ``piece`` and ``displacement`` read."""
        self._H.value = H.reshape(self._H.ufl_shape)
        self._system.assign(u)

    def sample(self, cells: Indices) -> tuple[Floats, Floats, Indices]:
        """Return the cells' gradients, the positions of their points, and their public indices."""
        gradient, x, _ = self._field._sample(cells)
        return gradient, x, cells if self.grid is None else self._grid_indices(x)

    def piece(self) -> MeshPiece:
        """Return this rank's cells, with the displacement H·x + u on their corners."""
        return mesh_piece(self.mesh, self._field._element, self.displacement())

    def cell_keys(self) -> Indices:
        """Return a number for each cell that does not depend on the partition."""
        cells = owned_cells(self.mesh)
        if self.grid is None:
            return self.mesh.topology.original_cell_index[cells].astype(np.int64)
        corners = self._field._cells.corners
        return self._grid_indices(self.mesh.geometry.x[corners, : self.dim])

    def _grid_indices(self, x: Floats) -> Indices:
        assert self.grid is not None
        index = ((x.mean(axis=1) - self.grid.origin) / self.grid.spacing).astype(int)
        return np.ravel_multi_index(tuple(index.T), self.grid.cells)

    def _entries(self) -> Indices:
        dofs = self._system.u.function_space.dofmap
        entries = dofs.list[owned_cells(self.mesh), :, None] * dofs.bs + np.arange(dofs.bs)
        return entries.reshape(len(entries), dofs.list.shape[1] * dofs.bs)

    def cell_values(self, u: Floats) -> Floats:
        """Return the values on each cell's nodes, ``(cells, entries)``."""
        self._system.assign(u)
        return self._system.u.x.array[self._entries()]

    def from_cell_values(self, values: Floats) -> Floats:
        """Undo ``cell_values``."""
        x, sums = self._system.u.x, []
        for rows in (values, np.ones_like(values)):
            x.array[:] = np.bincount(self._entries().ravel(), rows.ravel(), len(x.array))
            x.scatter_reverse(la.InsertMode.add)
            sums.append(x.array[: self.size].copy())
        return sums[0] / sums[1]

    def displacement(self) -> Any:
        """Return H·x + u as a Function on the ordinary space."""
        result = fem.Function(self._plain, name="displacement")
        x = self._plain.tabulate_dof_coordinates()[:, : self.dim]
        result.x.array[:] = (self._fluctuation() + x @ np.atleast_2d(self._H.value).T).ravel()
        return result

    def _fluctuation(self) -> Floats:
        u, dofs = self._system.u, self._plain.dofmap
        values = np.zeros((dofs.index_map.size_local + dofs.index_map.num_ghosts, dofs.bs))
        values[dofs.list] = u.x.array.reshape(-1, dofs.bs)[u.function_space.dofmap.list]
        return values
