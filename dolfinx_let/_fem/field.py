"""A composite as coefficients for UFL forms."""

from collections.abc import Mapping
from functools import cached_property, partial
from math import prod
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_let._arrays import Floats, Indices, count
from dolfinx_let._errors import InputError
from dolfinx_let._fem.mesh import from_mesh, mesh_cells, owned_cells, require_mesh
from dolfinx_let._geometry.cutting.element import make_element
from dolfinx_let._materials.protocol import FINITE_STRAIN, SHAPES, Material
from dolfinx_let._model.composite import Composite, require_composite
from dolfinx_let._model.discretization import Discretization, cut
from dolfinx_let._parallel import collective, total
from dolfinx_let._points.points import MaterialPoints
from dolfinx_let._results.accuracy_check import AccuracyCheck
from dolfinx_let._results.fields import Fields, local_fields


class Stress(fem.Function):
    """A stress that knows its field, so that a form tells which materials it holds."""

    field: "MaterialField"


class Summary(NamedTuple):
    """An evaluation over all ranks.

    Attributes:
        mean: The mean stress, flat.
        size: The root mean square of the stress.
        terms: The size of the terms that make up the stress, which sets its round-off.
        pore_stress: What ``size`` would be if the body were all pore.
    """

    mean: Floats
    size: float
    terms: float
    pore_stress: float


def rows_of(function: Any) -> Floats:
    """Return the values of a discontinuous function as a view with one row for each cell."""
    dofs = function.function_space.dofmap
    if (dofs.list.ravel() != np.arange(dofs.list.size)).any():
        raise RuntimeError("DOLFINx did not number a discontinuous space cell by cell")
    return function.x.array.reshape(len(dofs.list), dofs.list.shape[1], dofs.bs)


def packed(form: Any) -> Any:
    """Return a compiled form's coefficients as DOLFINx assembles them, or None to let it copy them.

    A stress or a tangent is by far the largest array. If it is the only coefficient, and the form
    is one integral over all cells, it is laid out as it should be already.
    """
    compiled, cell = form._cpp_object, fem.IntegralType.cell
    if len(compiled.coefficients) != 1 or compiled.integral_types != {cell}:
        return None
    [function], cells = compiled.coefficients, owned_cells(form.mesh)
    dofs = function.function_space.dofmap.map()
    if compiled.num_integrals(cell, 0) > 1 or not np.array_equal(compiled.domains(cell, 0), cells):
        return None
    if not len(cells) or (dofs.ravel() != np.arange(dofs.size)).any():
        return None
    return {(cell, 0): function.x.array.reshape(len(dofs), -1)[: len(cells)]}


def _element_degree(gradient: Any) -> int:
    elements = [c.ufl_element() for c in ufl.algorithms.extract_coefficients(gradient)]
    return max([1] + [element.embedded_subdegree or 1 for element in elements])


def _default_degree(domain: Any, gradient: Any, method: str) -> int:
    degree = _element_degree(gradient)
    if not domain.ufl_cell().is_simplex:
        return 2 * degree
    # One point integrates a linear simplex, but would make GPLA the same as ELA.
    return max(2 * (degree - 1), 2 if method == "gpla" else 1)


class MaterialField:
    """A composite's stress at the quadrature points of a mesh, for use in your own weak form.

    Args:
        mesh: A DOLFINx mesh of quadrilaterals, hexahedra, triangles or tetrahedra.
        composite: A ``Composite``, or a single material.
        gradient: The displacement gradient as a UFL expression, usually ``ufl.grad(u)``. A 2×2
            gradient means plane strain. For conductors it is the gradient of a scalar.
        method: ``"let"``, ``"ela"`` or ``"gpla"``.
        fractions: ``"nodal"`` for the paper's formula, or ``"exact"`` for the true volumes.
        integration: ``"full"``, or ``"reduced"`` to put nearly all weight on the cell's centre.
        center_weight: That weight; by default 0.99.
        fbar: Whether to use F-bar, or B-bar at small strain, against volumetric locking.
        quadrature_degree: By default, the usual full rule for the element in ``gradient``.
        periodic: Whether the mesh is a unit cell, which shapes leave and re-enter.

    Attributes:
        stress: σ, or P at finite strain, in the shape of ``gradient``. Integrate it with ``dx``.
        dx: The measure with the quadrature rule of ``stress``.
        eta: The fraction of matrix in each cell, a DG0 Function.
        normal: The interface normal in each laminated cell, pointing to the matrix, and zero in
            the others; a DG0 Function.
    """

    def __init__(
        self,
        mesh: Any,
        composite: Composite | Material,
        gradient: Any,
        *,
        method: str = "let",
        fractions: str = "nodal",
        integration: str = "full",
        center_weight: float | None = None,
        fbar: bool = False,
        quadrature_degree: int | None = None,
        periodic: bool = False,
    ) -> None:
        require_mesh(mesh)
        composite = require_composite(composite)
        self._mesh, self._gradient = mesh, gradient
        self._options = Discretization(method, fractions, integration, center_weight, fbar)
        dim, shape = mesh.topology.dim, getattr(gradient, "ufl_shape", None)
        shapes = [(n,) * len(SHAPES[composite._kinematics]) for n in range(dim, 4)]
        if shape not in shapes:
            raise InputError(
                f"the gradient must be a UFL expression of shape {shapes[0]}, such as "
                f"ufl.grad(u), but its shape is {shape}"
            )
        if quadrature_degree is None:
            quadrature_degree = _default_degree(mesh, gradient, method)
        degree = count("quadrature_degree", quadrature_degree)
        share = self._options.central_share
        if share and _element_degree(gradient) > 1:
            raise InputError("reduced integration is for first-order elements only")
        self._element = element = make_element(mesh.topology.cell_name(), degree, share)
        self._cells = mesh_cells(mesh, element, periodic)
        rule = {"quadrature_points": element.points, "quadrature_weights": element.weights}
        self.dx = ufl.Measure("dx", domain=mesh, metadata={"quadrature_rule": "custom", **rule})

        # The positions of the points and, last, the Jacobian determinant.
        geometry = [*ufl.SpatialCoordinate(mesh), ufl.JacobianDeterminant(mesh)]
        self._geometry = fem.Expression(ufl.as_vector(geometry), element.points, mesh.comm)
        self._gradients = fem.Expression(gradient, element.points, mesh.comm)
        jacobians = self._geometry.eval(mesh, owned_cells(mesh)).reshape(
            -1, len(element.points), dim + 1
        )[..., -1]
        with collective(mesh.comm):
            if (jacobians * jacobians[:, :1] <= 0).any():
                raise InputError("the mesh has a cell that is flat or folded over")
        self._weights = np.abs(jacobians) * element.weights
        self._volume = float(total(mesh.comm, self._weights.sum()))

        self.stress = Stress(self._point_space(shape), name="stress")
        self.stress.field = self
        self._stress_rows = rows_of(self.stress)
        self.eta = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="eta")
        self.normal = fem.Function(fem.functionspace(mesh, ("DG", 0, (dim,))), name="normal")
        self._use(self._cut(composite))
        self._accuracy = AccuracyCheck(mesh.comm, self._options, element, _element_degree(gradient))
        self._accuracy.of_options(self._points)

    @property
    def fractions(self) -> Mapping[Any, float]:
        """The volume fraction of each material in the discrete model, over all ranks."""
        return self._fractions

    def fields(self, material: Material | None = None, *, gather: bool = False) -> Fields:
        """Return the local fields after a solve. Every rank must call this.

        Args:
            material: The phase whose own strain and stress are wanted, in laminates too. By
                default, the mean over the phases at each point.
            gather: Whether every rank gets the points of all ranks.
        """
        dim = self._element.dim
        return local_fields(self._mesh.comm, self._points, self._sample, dim, material, gather)

    def move(self, composite: Composite | None = None) -> None:
        """Cut the mesh again, keeping all forms and matrices.

        A material keeps its history wherever it still is, and starts virgin where it arrives.

        Args:
            composite: The new geometry. By default the old one is read again, which takes up the
                new values of a level-set Function.
        """
        points = self._cut(require_composite(composite or self._points.composite))
        points.inherit(self._points)
        self._use(points)

    @cached_property
    def _tangent(self) -> Any:
        """The tangent as a coefficient: one for each cell where that will do."""
        m = prod(self._gradient.ufl_shape)
        if self._points.linear and self._options.method != "gpla":
            return fem.Function(fem.functionspace(self._mesh, ("DG", 0, (m, m))))
        return fem.Function(self._point_space((m, m)))

    def _point_space(self, shape: tuple[int, ...]) -> Any:
        element = self._element
        rule = basix.ufl.quadrature_element(
            element.name, shape, points=element.points, weights=element.weights
        )
        return fem.functionspace(self._mesh, rule)

    def _cut(self, composite: Composite) -> MaterialPoints:
        comm, read = self._mesh.comm, partial(from_mesh, self._mesh, self._element)
        cuts = cut(comm, composite, self._cells, self._options, read)
        with collective(comm):
            dim = self._gradient.ufl_shape[0]
            return MaterialPoints(composite, cuts, self._weights, dim, self._options.fbar)

    def _use(self, points: MaterialPoints) -> None:
        self._points, cuts = points, points.cuts
        self._fractions = points.fractions(self._mesh.comm, self._volume)
        eta, normal = rows_of(self.eta)[:, 0, 0], rows_of(self.normal)[:, 0]
        eta[: len(cuts.phase)] = cuts.phase == 0
        weights = self._weights[cuts.cells]
        matrix = (cuts.fractions * (cuts.phases == 0)[:, None]).sum(axis=2)
        eta[cuts.cells] = (matrix * weights).sum(axis=1) / weights.sum(axis=1)
        normal[:] = 0
        normal[cuts.cells] = cuts.interface_normals()
        self.eta.x.scatter_forward()
        self.normal.x.scatter_forward()

    def _gradient_at(self, cells: Indices) -> Floats:
        values = self._gradients.eval(self._mesh, cells)
        return values.reshape(len(cells), len(self._element.points), -1)

    def _sample(self, cells: Indices) -> tuple[Floats, Floats, Indices]:
        return self._gradient_at(cells), self._geometry.eval(self._mesh, cells)[..., :-1], cells

    def _evaluate(self, linearized: bool = False) -> Summary:
        """Fill the stress from the gradient; if ``linearized``, with the last tangent alone."""
        points, comm = self._points, self._mesh.comm
        layout = points.layout
        sums: Floats = np.zeros(prod(layout.shape) + 2)
        with collective(comm):
            for block, part in points.parts():
                cells = block.cells[part]
                gradient, weights = self._gradient_at(cells), self._weights[cells]
                law = block.stress_change if linearized else partial(points.stress, block)
                stress = law(part, gradient)
                self._stress_rows[cells] = stress if linearized else layout.restrict(stress)
                sums[layout.active if linearized else slice(-2)] += np.tensordot(weights, stress)
                sums[-2:] += [np.einsum("cq,cqa,cqa", weights, v, v) for v in (stress, gradient)]
        sums = total(comm, sums) / self._volume
        size, strain = np.sqrt(sums[-2:])
        pore_stress = points.pore_modulus() * strain
        strain += layout.kinematics == FINITE_STRAIN and not linearized
        modulus = comm.allreduce(points.largest_modulus(), MPI.MAX)
        return Summary(sums[:-2], size, size + modulus * strain, pore_stress)

    def _fill_tangent(self) -> None:
        rows = rows_of(self._tangent)
        for block, part in self._points.parts():
            tangent = block.tangents.matrices(part)
            rows[block.cells[part]] = tangent.reshape(*tangent.shape[:2], -1)

    def _gradient_change(self, u: Any, du: Any) -> Any:
        """Return the derivative of the gradient in the direction ``du``, as a flat UFL vector."""
        change = ufl.algorithms.expand_derivatives(ufl.derivative(self._gradient, u, du))
        return ufl.as_vector([change[index] for index in np.ndindex(self._gradient.ufl_shape)])

    def _form_change(self, F: Any, flat: Any) -> Any:
        """Return the change in the form ``F`` for a change in the stress, given flat."""
        components = np.empty(flat.ufl_shape, dtype=object)
        for a in range(len(components)):
            components[a] = flat[a]
        change = ufl.as_tensor(components.reshape(self._gradient.ufl_shape).tolist())
        return ufl.algorithms.expand_derivatives(ufl.derivative(F, self.stress, change))
