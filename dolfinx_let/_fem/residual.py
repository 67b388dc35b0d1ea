"""A UFL form that holds material fields, as a residual for the Newton loop."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._errors import InputError
from dolfinx_let._fem.field import MaterialField, Stress, Summary, packed
from dolfinx_let._parallel import total
from dolfinx_let._solvers.stopping import Residual


def _fields_in(F: Any, u: Any) -> list[MaterialField]:
    if not isinstance(u, fem.Function):
        raise InputError(f"the unknown must be a DOLFINx Function, not a {type(u).__name__}")
    if not isinstance(F, ufl.Form) or len(F.arguments()) != 1:
        raise InputError(
            "the residual must be a UFL form with a test function and no trial function"
        )
    for integral in F.integrals():
        for stress in ufl.algorithms.extract_coefficients(integral.integrand()):
            if isinstance(stress, Stress):
                points = integral.metadata().get("quadrature_points")
                own = np.array_equal(points, stress.field._element.points)
                # On a plain measure, the stress would impose its rule on the other terms.
                if integral.integral_type() != "cell" or not own:
                    raise InputError("integrate a MaterialField's stress with that field's own dx")
    fields = [c.field for c in F.coefficients() if isinstance(c, Stress)]
    if not fields:
        raise InputError("the form does not hold the stress of a MaterialField")
    if not any(u in ufl.algorithms.extract_coefficients(field._gradient) for field in fields):
        raise InputError("the gradient of the MaterialField does not depend on the unknown")
    return fields


def owned_entries(bcs: Sequence[Any]) -> Indices:
    """Return the prescribed entries that this rank owns."""
    owned = [dofs[:end] for dofs, end in (bc.dof_indices() for bc in bcs)]
    return np.unique(np.concatenate([np.zeros(0, np.int32), *owned]))


class FormResidual:
    """The residual F(u; v), with prescribed entries left out.

    Attributes:
        fields: The material fields in the form.
        size: The entries that this rank owns.
        summaries: The last evaluation of each field.
    """

    def __init__(self, F: Any, u: Any, bcs: Sequence[Any]) -> None:
        self.fields = _fields_in(F, u)
        self.u, self._bcs, V = u, list(bcs), u.function_space
        self.comm: MPI.Intracomm = V.mesh.comm
        self.size = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        for bc in self._bcs:
            if not V._cpp_object.contains(bc._cpp_object.function_space):
                raise InputError("a boundary condition is not on the function space of the unknown")
        self._fixed, self._F = owned_entries(self._bcs), fem.form(F)
        self._vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
        self._diagonal = np.zeros(self.size)
        self.summaries: list[Summary] = []
        self.restart()

    def restart(self) -> None:
        """Forget what was derived from the form's coefficients, which may have changed."""
        self._unit_forces: list[float] = []

    def assign(self, x: Floats) -> None:
        """Set the unknown."""
        self.u.x.array[: self.size] = x
        self.u.x.scatter_forward()

    def residual(self, x: Floats, linearized: bool = False) -> Residual:
        """Evaluate the materials at ``x``, and assemble the form."""
        self.assign(x)
        self.summaries = [field._evaluate(linearized) for field in self.fields]
        values = self._assemble()
        if not self._unit_forces:
            self._unit_forces = [self._unit_force(field, values) for field in self.fields]
        force, terms, pore_force = self._unit_forces @ np.array([s[1:] for s in self.summaries])
        return Residual(values, force, terms + self._norm(self._diagonal * x), pore_force)

    def _assemble(self) -> Floats:
        self._vector.array[:] = 0
        fem.assemble_vector(self._vector.array, self._F, coeffs=packed(self._F))
        return self._owned()

    def _owned(self) -> Floats:
        self._vector.scatter_reverse(la.InsertMode.add)
        self._vector.array[self._fixed] = 0
        return self._vector.array[: self.size].copy()

    def _norm(self, values: Floats) -> float:
        return float(np.sqrt(total(self.comm, values @ values)))

    def _unit_force(self, field: MaterialField, values: Floats) -> float:
        """Measure the forces of a unit stress that does not cancel between cells.

        The user's form may weight the stress by anything, so this is probed with random values.
        """
        stress = field.stress.x.array
        kept = stress.copy()
        amplitude = 1e-3 * self.comm.allreduce(field._points.largest_modulus(), MPI.MAX) or 1.0
        rows = field._stress_rows
        noise = np.random.default_rng(self.comm.rank).standard_normal((len(rows), 1, rows.shape[2]))
        rows += amplitude / np.sqrt(rows.shape[2]) * noise
        change = self._assemble() - values
        stress[:] = kept
        return self._norm(change) / amplitude
