"""The cells around one rank's nodes, some of which belong to other ranks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._geometry.cutting.cells import GridCells
from dolfinx_let._geometry.cutting.cuts import MIXED, spans
from dolfinx_let._geometry.splitting.pieces import Splits
from dolfinx_let._grid.partition import Partition

# In place of a phase: no cell, beyond a free face.
EMPTY = -3


class Surroundings(NamedTuple):
    """This rank's block, and one more layer of cells on each side. Cells are numbered in C order.

    The arrays of pieces start with one that stands for any whole cell.

    Attributes:
        shape: The cells along each axis.
        phase: That of each cell, as in ``Splits``, or ``EMPTY``.
        first: Each cell's first piece.
        sizes: How many it has.
        phases: The phase of each piece.
        faces: As in ``Pieces``.
        masks: As in ``Pieces``.
        support: About the integral of each corner's shape function over the piece.
    """

    shape: Indices
    phase: Indices
    first: Indices
    sizes: Indices
    phases: Indices
    faces: Floats
    masks: Indices
    support: Floats

    def phase_of(self, cell: Indices, place: Indices) -> Indices:
        """Return the phases of the pieces with these places in their cells."""
        return np.where(self.first[cell], self.phases[self.first[cell] + place], self.phase[cell])

    def local(self, cell: Indices, cells: GridCells) -> Indices:
        """Return the indices of cells among this rank's own ``cells``, or −1."""
        index = np.array(np.unravel_index(cell, tuple(self.shape))) - 1
        inside = ((index >= 0) & (index < np.array(cells.shape)[:, None])).all(axis=0)
        result = np.full(len(cell), -1)
        if inside.any():
            result[inside] = np.ravel_multi_index(tuple(index[:, inside]), cells.shape)
        return result

    def first_nodes(self, cell: Indices, partition: Partition) -> Indices:
        """Return the numbers in the whole grid of the nodes that some cells start with."""
        lines = lines_around(partition.ranges, partition.shape)
        index = zip(lines, np.unravel_index(cell, tuple(self.shape)), strict=True)
        return np.ravel_multi_index(tuple(line[i] for line, i in index), partition.shape)


def lines_around(ranges: Sequence[range], shape: Sequence[int]) -> list[Indices]:
    """Return the grid indices of a block's surroundings along each axis."""
    return [np.arange(r.start - 1, r.stop + 1) % n for r, n in zip(ranges, shape, strict=True)]


def _message(lines: list[Indices], cells: GridCells, splits: Splits, support: Floats) -> Any:
    """Return which of a block's surroundings are among ``cells``, and what those hold."""
    places, sent = [], np.zeros((), int)
    for line, own in zip(lines, cells.ranges, strict=True):
        places.append(np.flatnonzero((line >= own.start) & (line < own.stop)))
        sent = np.add.outer(sent * len(own), line[places[-1]] - own.start)
    phase, pieces = splits.phase[sent], splits.pieces
    first, last = (np.searchsorted(pieces.cell, sent[phase == MIXED] + k) for k in (0, 1))
    rows = spans(first, last - first)
    return places, phase, last - first, [values[rows] for values in (*pieces[1:], support)]


def surroundings(
    partition: Partition, cells: GridCells, splits: Splits, support: Floats
) -> Surroundings:
    """Collect the surroundings. Neighbours get the very same numbers, and so decide alike."""
    comm, dim = partition.comm, len(cells.shape)
    messages = [
        _message(lines_around(ranges, partition.shape), cells, splits, support)
        for ranges in comm.allgather(partition.ranges)
    ]
    # This rank's own part is by far the largest, and need not be pickled.
    mine, messages[comm.rank] = messages[comm.rank], None

    shape = tuple(n + 2 for n in partition.local_shape)
    phase, first = np.full(shape, EMPTY, np.int32), np.zeros(shape, np.int32)
    sizes, whole_face = np.zeros(shape, np.int8), np.zeros((1, 2 * dim, 2 ** (dim - 1)))
    whole_face[..., 0] = 1
    # A whole cell counts for more than it is, since it is faster with the grid's own values.
    tables = [[np.zeros(1, np.int64), whole_face, np.full((1, 2 * dim), -1), np.ones((1, 2**dim))]]
    for places, phases, counts, arrays in (own or mine for own in comm.alltoall(messages)):
        starts, numbers = np.zeros(phases.shape, np.int32), np.ones(phases.shape, np.int8)
        starts[phases == MIXED] = (
            sum(len(table[0]) for table in tables) + np.cumsum(counts) - counts
        )
        numbers[phases == MIXED], where = counts, np.ix_(*places)
        phase[where], first[where], sizes[where] = phases, starts, numbers
        tables.append(arrays)
    columns = map(np.concatenate, zip(*tables, strict=True))
    return Surroundings(np.array(shape), phase.ravel(), first.ravel(), sizes.ravel(), *columns)
