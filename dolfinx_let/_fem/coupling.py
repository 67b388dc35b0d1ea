"""The part of a tangent that ties the points of a cell together, as F-bar's does.

UFL cannot reach from one quadrature point to another. So the term is the product of two matrices:
one takes nodal values to a few means over each cell, and the other takes those to nodal forces.
"""

from typing import Any

import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

from dolfinx_let._arrays import Floats
from dolfinx_let._fem.coefficients import Coefficients
from dolfinx_let._fem.quadrature import cell_rows, set_cell_values
from dolfinx_let._points.points import MaterialPoints


class CellCoupling:
    """Assembles the ``Coupling`` of a field's blocks into the Jacobian of the form ``F``."""

    def __init__(self, field: Coefficients, F: Any, u: Any, bcs: list[Any]) -> None:
        self._u, self._bcs, own, change = u, bcs, field.quadrature, field.gradient_change(u)
        m = change.ufl_shape[0]
        left, right = (fem.Function(own.point_space((m,))) for _ in range(2))
        g0, center = (fem.Function(own.cell_space(s)) for s in ((m,), (m, m)))
        self._functions = left, right, g0, center
        volume = fem.Function(own.cell_space())
        set_cell_values(volume, own.weights.sum(axis=1))

        # The means are ⟨δH⟩ and, last, ⟨right : δH⟩.
        self._means = own.cell_space((m + 1,))
        averaged = ufl.as_vector([*change, ufl.dot(right, change)])
        self._to_means = fem.form(
            ufl.dot(averaged, ufl.TestFunction(self._means)) / volume * own.dx
        )
        *components, pressure = ufl.TrialFunction(self._means)
        mean = ufl.as_vector(components)
        stress = left * ufl.dot(g0, mean) + g0 * pressure + center * mean
        self._to_forces = fem.form(field.form_change(F, stress))
        self._matrices = [petsc.create_matrix(a) for a in (self._to_forces, self._to_means)]
        self._product = None

    def fill(self, points: MaterialPoints) -> None:
        """Take up the last evaluation."""
        views = [cell_rows(function) for function in self._functions]
        for block, part in points.parts():
            for rows, values in zip(views, block.tangents.coupling(part), strict=True):
                rows[block.cells[part]] = values.reshape(len(values), -1, rows.shape[2])

    def add_to(self, jacobian: Any) -> None:
        """Add the term, with the prescribed rows and columns left out."""
        for matrix, form in zip(self._matrices, (self._to_forces, self._to_means), strict=True):
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, form, self._bcs)
            matrix.assemble()
        self._product = self._matrices[0].matMult(self._matrices[1], self._product)
        jacobian.axpy(1.0, self._product, jacobian.Structure.SUBSET_NONZERO_PATTERN)

    def lifted(self) -> Floats:
        """Return the term's forces for the step from ``u`` to the prescribed values."""
        means = la.vector(self._means.dofmap.index_map, self._means.dofmap.index_map_bs)
        fem.apply_lifting(means.array, [self._to_means], [self._bcs], [self._u.x.array], -1.0)
        x, y = self._matrices[0].createVecs()
        x.array_w[:] = means.array[: x.local_size]
        self._matrices[0].mult(x, y)
        return y.array_r.copy()
