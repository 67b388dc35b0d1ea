"""The preconditioner's part for the walls of pores.

A node that only slivers of solid touch is far softer than the Fourier preconditioner's medium. Each
such node would cost iterations, so it also gets the inverse of its own stiffness.
"""

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._grid.forces import CellModes
from dolfinx_let._grid.partition import Partition
from dolfinx_let._parallel import total
from dolfinx_let._points.points import MaterialPoints

# How much that inverse counts, and the share of solid around a node below which it does.
_WEIGHT, _FROM_SHARE = 0.8, 0.5


class PoreWalls:
    """The nodes of a grid that are mostly, but not wholly, in a pore. Every rank must make it."""

    def __init__(self, partition: Partition, modes: CellModes, points: MaterialPoints) -> None:
        solid = np.array([phase is not points.pore for phase in points.phases])
        moduli = solid * [np.abs(tangent).max() for tangent in points.typical_tangents]
        in_cells = np.zeros((3, modes.cells.count))
        for block in points.blocks:
            volumes, phases = block.layer_volumes(), block.mixture.indices
            for row, values in zip(in_cells, (solid | True, solid, moduli), strict=True):
                row[block.cells] = (volumes * values[phases]).sum(axis=1)
        whole, filled, stiffness = (self._at_nodes(partition, modes, row) for row in in_cells)
        nodes = np.flatnonzero((filled > 0) & (filled < _FROM_SHARE * whole))
        mean = total(partition.comm, in_cells[2].sum()) / np.prod(modes.cells.grid.cells)
        share = filled[nodes] / whole[nodes]
        self._softness = _WEIGHT * (1 - share / _FROM_SHARE) * mean / stiffness[nodes]
        self._partition, self._nodes = partition, nodes

    @staticmethod
    def _at_nodes(partition: Partition, modes: CellModes, values: Floats) -> Floats:
        """Return the sums over the cells around each node, flat and with an empty halo."""
        vector, shape = np.zeros(partition.size), modes.cells.shape
        sums = partition.padded(vector)[0]
        for start in modes.cells.element.corners.astype(int):
            sums[tuple(map(slice, start, start + shape))] += values.reshape(shape)
        partition.fold_halo(vector)
        return sums.flatten()

    def add(self, diagonal: Floats, r: Floats, out: Floats, floats: bool) -> None:
        """Add their displacements. If the body ``floats``, these have no mean.

        ``diagonal`` holds that of the medium's cell matrix, for each component.
        """
        partition, sums = self._partition, np.empty(len(diagonal))
        for i, (forces, values) in enumerate(zip(*map(partition.padded, (r, out)), strict=True)):
            own = self._softness / diagonal[i] * forces.ravel()[self._nodes]
            values.ravel()[self._nodes] += own
            sums[i] = own.sum()
        if floats:
            means = total(partition.comm, sums) / np.prod(partition.shape)
            for values, mean in zip(partition.own(out), means, strict=True):
                values -= mean
