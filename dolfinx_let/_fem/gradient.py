"""What a user's UFL gradient tells: its element, the order of its axes, and its displacement."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_let._arrays import count
from dolfinx_let._errors import InputError, warn
from dolfinx_let._fem.quadrature import MeshQuadrature
from dolfinx_let._materials.protocol import SHAPES
from dolfinx_let._model.discretization import Discretization


class _Derivative(NamedTuple):
    function: Any
    component: tuple[int, ...]
    axis: int


def _derivatives(entry: Any) -> Iterator[_Derivative]:
    for node in unique_pre_traversal(entry):
        if isinstance(node, ufl.classes.Indexed):
            tensor, index = node.ufl_operands
            if isinstance(tensor, ufl.classes.Grad) and isinstance(
                function := tensor.ufl_operands[0], ufl.Coefficient
            ):
                yield _Derivative(function, tuple(map(int, index[:-1])), int(index[-1]))


def _component_elements(element: Any) -> list[Any]:
    """Return the element of each flat component of a mixed element, or else the element alone."""
    if not element.is_mixed:
        return [element]
    parts = element.sub_elements
    return [
        own
        for part in parts
        for own in (
            _component_elements(part) if part.is_mixed else [part] * part.reference_value_size
        )
    ]


def _degree(derivative: _Derivative) -> int:
    elements = _component_elements(derivative.function.ufl_element())
    element = elements[derivative.component[0] if len(elements) > 1 else 0]
    return element.embedded_superdegree or 1


class Gradient:
    """A gradient as the user wrote it.

    Attributes:
        size: Its length along each axis: the mesh's dimension, or 3.
        degree: That of the differentiated field, bubbles included.
        columns: The column that holds the derivative along each axis of the mesh, then the rest.
        is_axisymmetric: Whether it has a hoop strain.
        swelling: The scalar Functions that are on its whole diagonal and nowhere else.
    """

    def __init__(self, expression: Any, dim: int, kinematics: str) -> None:
        shapes = [(n,) * len(SHAPES[kinematics]) for n in range(dim, 4)]
        if (shape := getattr(expression, "ufl_shape", None)) not in shapes:
            raise InputError(
                f"the gradient must be a UFL expression of shape {shapes[0]}, such as "
                f"ufl.grad(u), but its shape is {shape}"
            )
        self.expression, self.size = expression, shape[0]
        expanded = expand_derivatives(expression)
        entries = {index: expand_indices(expanded[index]) for index in np.ndindex(shape)}
        found = {index: set(_derivatives(entry)) for index, entry in entries.items()}
        self.degree = max([1, *(_degree(d) for own in found.values() for d in own)])
        self._functions = extract_coefficients(expression)

        # Only the diagonal tells the order, since a symmetrised gradient mixes the rest.
        diagonal = [(k,) * len(shape) for k in range(self.size)]
        holders = [
            [k for k, i in enumerate(diagonal) if any(d.axis == axis for d in found[i])]
            for axis in range(dim)
        ]
        own = [k for ks in holders for k in ks]
        own = own if len(own) == len(set(own)) == dim and all(holders) else list(range(dim))
        self.columns = (*own, *(k for k in range(3) if k not in own))
        self._along_axes = [found[diagonal[k]] for k in own]
        hoop = entries[diagonal[self.columns[2]]] if self.size > dim and len(shape) == 2 else None
        self.is_axisymmetric = (
            hoop is not None
            and any(d.function in extract_coefficients(hoop) for d in self._along_axes[0])
            and bool(ufl.algorithms.extract_type(hoop, ufl.SpatialCoordinate))
        )

        plain = {d.function for own in found.values() for d in own}
        offsets = [
            {f for f in extract_coefficients(e) if not f.ufl_shape} - plain
            for e in entries.values()
        ]
        on_diagonal = [
            own for index, own in zip(entries, offsets, strict=True) if index in diagonal
        ]
        elsewhere = [
            own for index, own in zip(entries, offsets, strict=True) if index not in diagonal
        ]
        self.swelling = (
            set.intersection(*on_diagonal).difference(*elsewhere) if elsewhere else set()
        )

    def quadrature(
        self, mesh: Any, options: Discretization, degree: int | None, periodic: bool
    ) -> MeshQuadrature:
        """Return the mesh's points for a rule of some ``degree``, by default the usual one."""
        if options.central_share and self.degree > 1:
            raise InputError("reduced integration is for first-order elements only")
        if degree is None:
            degree = self._full_degree(mesh.ufl_cell().is_simplex, options.method)
        return MeshQuadrature(
            mesh, count("quadrature_degree", degree), options.central_share, periodic
        )

    def _full_degree(self, is_simplex: bool, method: str) -> int:
        """Return the usual full rule, which in a mixed space also does for the other unknowns."""
        elements = [function.ufl_element() for function in self._functions]
        degree = max(
            self.degree, *(e.embedded_subdegree or 1 for e in elements if not e.is_mixed), 1
        )
        parts = [own for e in elements if e.is_mixed for own in _component_elements(e)]
        lowest = min((own.embedded_superdegree or 0 for own in parts), default=0)
        # One point integrates a linear simplex, but would make GPLA the same as ELA.
        return max(2 * (degree - is_simplex), 2 * lowest, 2 if method == "gpla" else 1)

    def components(self, u: Any) -> list[int]:
        """Return the flat components of ``u`` that move along the mesh's axes, if that is clear."""
        found = [{d.component for d in own if d.function is u} for own in self._along_axes]
        return (
            list(dict.fromkeys(sum(own.pop()) for own in found))
            if all(len(own) == 1 for own in found)
            else []
        )

    def displacement(self, mesh: Any) -> Any:
        """Return the differentiated field in UFL: of a mixed one that part, and NaN if unclear."""
        for u, *_ in self._along_axes[0] if len(self._along_axes[0]) == 1 else ():
            if not u.ufl_element().is_mixed:
                return u
            if components := self.components(u):
                return ufl.as_vector([u[k] for k in components])
        warn(
            "the gradient does not tell which Function is the displacement, so that is shown as "
            "NaN. Pass the Problem instead, which knows its unknown"
        )
        rows = mesh.topology.dim if len(self.expression.ufl_shape) == 2 else 1
        return fem.Constant(mesh, np.full(rows, np.nan))
