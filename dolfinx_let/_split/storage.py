"""The unknowns of split cells in a form that does not depend on the partition."""

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._geometry.cutting.cuts import MIXED, runs
from dolfinx_let._geometry.splitting.facets import MOST_PIECES
from dolfinx_let._geometry.splitting.pieces import sums_by
from dolfinx_let._grid.backend import GridStorage
from dolfinx_let._split.geometry import SplitGeometry
from dolfinx_let._split.partition import NONE

# More than a cell can have of pieces and openings together.
_ROWS = 4 * MOST_PIECES**2

# The weight of a value that counts only where there is no other.
_LEAST = 1e-20


class SplitStorage(GridStorage):
    """After the row of each cell comes one for each piece, and then one for each opening."""

    def __init__(self, geometry: SplitGeometry) -> None:
        super().__init__(geometry.partition, geometry.cells)
        self._geometry, self._opens = geometry, geometry.openings != NONE

    def cell_keys(self) -> Indices:
        """Return a number for each row, made of its cell and its place among that cell's rows."""
        cuts, openings = self._geometry.cuts, self._geometry.patches.rows[self._opens, 0]
        cells = cuts.cell_of(np.append(np.arange(len(cuts.phase)), openings))
        order, places = np.argsort(cells, kind="stable"), np.empty(len(cells), np.int64)
        starts, run = runs(cells[order])
        places[order] = np.arange(len(cells)) - starts[run]
        return super().cell_keys()[cells] * _ROWS + places

    def cell_values(self, u: Floats) -> Floats:
        """Return the grid's values for a cell, a piece's own, and an opening at every corner."""
        geometry, partition, grid = self._geometry, self._geometry.partition, super().cell_values(u)
        with partition.halo(u):
            extras, openings = (
                partition.tail(u)[geometry.extras],
                partition.tail(u)[partition.openings],
            )
        pieces = grid[geometry.cuts.home] + extras.reshape(len(extras), grid.shape[1])
        return np.vstack([grid, pieces, np.tile(openings, geometry.extras.shape[1])])

    def from_cell_values(self, values: Floats, weights: Floats | float = 1.0) -> Floats:
        """Undo ``cell_values``. Where a node's values disagree, the pieces have ``weights``."""
        geometry, partition, cuts = self._geometry, self._geometry.partition, self._geometry.cuts
        values = values.reshape(-1, geometry.extras.shape[1], partition.padded_shape[0])
        grid, pieces, openings = np.split(values, [cuts.count, len(cuts.phase)])
        has_extra = geometry.extras != NONE
        trust = np.broadcast_to(np.reshape(weights, (-1, 1, 1)) + _LEAST, (*has_extra.shape, 1))
        # The grid's values are those of the pieces with no extra, if a node has any.
        own = np.where(cuts.phase[: cuts.count] == MIXED, _LEAST**2, 1.0)[:, None, None]
        owning = trust * ~has_extra[..., None]
        counts = own + sums_by(cuts.home, owning, cuts.count)
        means = (own * grid + sums_by(cuts.home, owning * pieces, cuts.count)) / counts
        u = super().from_cell_values(means, counts)
        extras = pieces - super().cell_values(u)[cuts.home].reshape(pieces.shape)
        rows = np.concatenate([trust * extras, trust], axis=2)[has_extra]
        sums = sums_by(geometry.extras[has_extra], rows, partition.tail_rows)
        partition.fold_tail(sums)
        partition.tail(u)[:] = sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], 1)
        partition.tail(u)[partition.openings] = openings[:, 0]
        partition.clear_halo(u)
        return u
