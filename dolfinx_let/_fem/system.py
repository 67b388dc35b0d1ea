"""A UFL form that holds material fields, as a system for the Newton loop."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_let._arrays import Floats
from dolfinx_let._fem.coupling import CellCoupling
from dolfinx_let._fem.field import Stress, packed
from dolfinx_let._fem.mesh import bounding_box
from dolfinx_let._fem.residual import FormResidual
from dolfinx_let._solvers.matrix import MatrixSolver, rigid_modes
from dolfinx_let._solvers.options import SolverOptions


def _rigid_modes(V: Any) -> Floats:
    """Return the translations and rotations, or the constant of a scalar, ``(modes, size)``."""
    nodes, bs, dim = V.dofmap.index_map.size_local, V.dofmap.index_map_bs, V.mesh.geometry.dim
    if V.ufl_element().is_mixed:
        return np.zeros((0, nodes * bs))
    lower, upper = bounding_box(V.mesh)
    x = V.tabulate_dof_coordinates()[:nodes, :dim] - (lower + upper) / 2
    return rigid_modes(x / (upper - lower).max(), bs)


class FormSystem(FormResidual):
    """The residual F(u; v) and its consistent Jacobian, with prescribed entries left out."""

    # The user's own terms, such as a follower load, may be unsymmetric.
    symmetric = False

    def __init__(self, F: Any, u: Any, bcs: Sequence[Any], options: SolverOptions) -> None:
        super().__init__(F, u, bcs)
        V = u.function_space
        du = ufl.TrialFunction(V)
        J = ufl.derivative(F, u, du)
        for field in self.fields:
            J += field._form_change(F, field._tangent * field._gradient_change(u, du))
        J = ufl.algorithms.expand_derivatives(J)
        varying = [c for c in J.coefficients() if c is u or isinstance(c, Stress)]
        self._linear_form = not varying
        self._J = fem.form(J)
        self._couplings = [
            CellCoupling(field, F, u, self._bcs)
            for field in self.fields
            if field._points.layout.fbar
        ]
        self._matrix = petsc.create_matrix(self._J)
        dim = V.mesh.topology.dim
        self.solver = MatrixSolver(self._matrix, _rigid_modes(V), self._fixed, dim, options)
        self.multiply, self.precondition = self.solver.multiply, self.solver.precondition
        self.balance = self.solver.balance

    @property
    def linear(self) -> bool:
        """Whether the form and all its materials are linear."""
        return self._linear_form and all(field._points.linear for field in self.fields)

    @property
    def has_history(self) -> bool:
        """Whether a material has a state."""
        return any(field._points.has_history for field in self.fields)

    def restart(self) -> None:
        """Forget what was derived from the form's coefficients, which may have changed."""
        super().restart()
        self._is_assembled = False

    def linearize(self, damping: float = 0.0) -> None:
        """Assemble the Jacobian and set up its preconditioner, unless they cannot have changed."""
        if self._is_assembled and self.linear:
            return
        for field in self.fields:
            field._points.damp(damping)
            field._fill_tangent()
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._J, self._bcs, diag=0.0, coeffs=packed(self._J))
        self._matrix.assemble()
        for coupling in self._couplings:
            coupling.add_to(self._matrix)
        self._diagonal = self.solver.refresh()
        self._is_assembled = True

    def lifting(self, x: Floats) -> Callable[[], tuple[Floats, Floats]] | None:
        """Return the first step to new prescribed values, or None if ``x`` has them already."""
        self.assign(x)
        target = self.u.x.array.copy()
        for bc in self._bcs:
            bc.set(target)
        if not self.comm.allreduce(bool((target[: self.size] != x).any()), MPI.LOR):
            return None

        def lift() -> tuple[Floats, Floats]:
            self._vector.array[:] = 0
            fem.apply_lifting(self._vector.array, [self._J], [self._bcs], [self.u.x.array], -1.0)
            return target[: self.size], sum((c.lifted() for c in self._couplings), self._owned())

        return lift
