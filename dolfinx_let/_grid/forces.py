"""The forces of one rank's cells."""

from math import prod

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._geometry.cutting.element import Element
from dolfinx_let._grid.kernels import cell_kernels, mode_matrix
from dolfinx_let._grid.partition import MARGIN
from dolfinx_let._kernels.compiled import dense
from dolfinx_let._kernels.lanes import WIDTH
from dolfinx_let._points.blocks import Block, LinearBlock
from dolfinx_let._points.points import MaterialPoints


class CellForces:
    """Reads vectors ``u`` with a filled halo, and writes vectors ``f``. It never communicates.

    Args:
        cells: The number of cells along each axis.
        padded: The shape of a vector, ``(components, *nodes)``.
        element: The reference cell.
        spacing: The edges of a cell.

    Attributes:
        weights: The volumes of a cell's points, ``(1, points)``.
    """

    def __init__(
        self, cells: tuple[int, ...], padded: tuple[int, ...], element: Element, spacing: Floats
    ) -> None:
        self._cells, self._padded, dim, c = cells, padded, len(cells), padded[0]
        # A rank with no cells has no second corner, hence the clipping.
        corners = np.ravel_multi_index(tuple(element.corners.T.astype(int)), padded[1:], "clip")
        self._offsets = MARGIN + np.add.outer(corners, prod(padded[1:]) * np.arange(c))
        self._kernels = cell_kernels(dim, c)

        self.weights = element.weights[None] * spacing.prod()
        self._modes = mode_matrix(dim)
        self._slopes = self._modes @ (element.gradients / spacing) / len(corners)
        self._weighted = self._slopes * self.weights[0, :, None, None]
        # The modes of a uniform gradient H are this times Hᵀ.
        self._ramp = self._modes @ ((element.corners - 0.5) * spacing)
        self._no_force, self._no_totals = np.zeros((len(corners), c)), np.zeros((0, 0, 0, WIDTH))

    def use(self, points: MaterialPoints) -> None:
        """Take these material points from now on."""
        self._points = points
        self._first = {block: self._first_nodes(block.cells) for block in points.blocks}
        self._uniform = {}
        unit = self._unit_gradients(self._slopes)
        for block in points.blocks:
            if isinstance(block, LinearBlock) and len(block.materials) == 1:
                matrix = self._work(block.stress_change(slice(0, 1), unit))
                at_rest = points.layout.restrict(points.stress(block, slice(0, 1), 0 * unit[:1]))
                self._uniform[block] = matrix.ravel(), self._work(at_rest)[0]

    def corner_gradients(self) -> Floats:
        """Return the gradients of a unit value at each corner and component, ``(·, points, m)``."""
        return self._unit_gradients(self._modes.T @ self._slopes)

    def gradients(self, u: Floats, cells: Indices, H: Floats) -> Floats:
        """Return H + ∇u in some cells, ``(cells, points, m)``."""
        return self._gradients(u, self._first_nodes(cells), self._shift(H))

    def of_stress(self, stress: Floats, f: Floats) -> None:
        """Set the forces of a uniform stress."""
        f[:] = 0
        rows = np.tile(stress, (1, len(self._slopes), 1))
        for first in self._first.values():
            self._add(rows, first, f, self._no_totals)

    def of_tangent(self, u: Floats, f: Floats) -> None:
        """Set the forces of the last tangent."""
        f[:] = 0
        for block in self._first:
            self._add_linearized(block, u, self._no_force, f, self._no_totals)

    def evaluate(self, u: Floats, H: Floats, linearized: bool, f: Floats) -> tuple[Floats, float]:
        """Set the forces for H + ∇u: those of the materials, or else of their last tangent.

        Returns:
            The integral of the flat stress, and the sum of the squares of all cells' forces.
        """
        f[:] = 0
        layout, shift = self._points.layout, self._shift(H)
        integral, totals = np.zeros(prod(layout.shape)), np.zeros((3, *shift.shape, WIDTH))
        for block in self._first:
            if linearized:
                self._add_linearized(block, u, shift, f, totals)
            else:
                integral += self._add_materials(block, u, shift, f, totals)
        if linearized:
            integral[layout.active] = (totals[1].sum(axis=-1).T @ self._ramp).ravel()
        # The modes are orthogonal, and each has this squared length.
        return integral, len(shift) * totals[2].sum()

    def _add_linearized(
        self, block: Block, u: Floats, shift: Floats, f: Floats, totals: Floats
    ) -> None:
        source = u, self._first[block], self._offsets, shift
        if block in self._uniform:
            self._kernels.uniform(*source, self._uniform[block][0], self._no_force, f, totals)
        else:
            law = block.tangents.stored, self.weights[0] / self.weights.sum()
            self._kernels.linearized(*source, self._slopes, *law, self._weighted, f, totals)

    def _add_materials(
        self, block: Block, u: Floats, shift: Floats, f: Floats, totals: Floats
    ) -> Floats:
        """Add a block's forces, and return the integral of its stress."""
        points, first, weights = self._points, self._first[block], self.weights[0]
        if block in self._uniform:
            totals[0] = 0
            law = self._uniform[block]
            self._kernels.uniform(u, first, self._offsets, shift, *law, f, totals)
            mean = (totals[0].sum(axis=-1).T / len(first) @ self._slopes).reshape(len(weights), -1)
            return len(first) * weights @ points.stress(block, slice(0, 1), mean[None])[0]
        integral = np.zeros(prod(points.layout.shape))
        for part in block.parts():
            stress = points.stress(block, part, self._gradients(u, first[part], shift))
            self._add(points.layout.restrict(stress), first[part], f, totals)
            integral += weights @ stress.sum(axis=0)
        return integral

    def _gradients(self, u: Floats, first: Indices, shift: Floats) -> Floats:
        return self._kernels.gradients(u, first, self._offsets, shift, self._slopes)

    def _add(self, stress: Floats, first: Indices, f: Floats, totals: Floats) -> None:
        self._kernels.forces(dense(stress), first, self._offsets, self._weighted, f, totals)

    def _first_nodes(self, cells: Indices) -> Indices:
        index = np.unravel_index(cells, self._cells)
        return np.ravel_multi_index(index, self._padded[1:]).astype(np.int32)

    def _shift(self, H: Floats) -> Floats:
        return self._ramp @ H.reshape(self._padded[0], -1).T

    def _unit_gradients(self, slopes: Floats) -> Floats:
        unit = np.einsum("qkj,ir->kiqrj", slopes, np.eye(self._padded[0]))
        return unit.reshape(self._offsets.size, len(slopes), -1)

    def _work(self, stress: Floats) -> Floats:
        """Return the forces on the modes, ``(n, modes, components)``, of ``(n, points, m)``."""
        tensors = stress.reshape(*stress.shape[:2], self._padded[0], -1)
        return np.ascontiguousarray(np.einsum("nqij,qkj->nki", tensors, self._weighted))
