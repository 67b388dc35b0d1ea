"""Vectors that hold the extras and the openings after the grid's own values."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._grid.partition import Partition

# In place of a row of the tail: none, as where a piece has the grid's own value.
NONE = -1

# Keeps the halo's messages apart from any that the user's own program has under way.
_TAG = 31013

# An extra's key is its node's number times this, plus its place among those of the node.
PLACES = 256


class SplitPartition(Partition):
    """The *tail* of a vector has a row for each extra, each opening, and each extra in the halo.

    An extra belongs to the rank that has its node. One more row ends the halo. It is read as zero,
    and what is added to it is lost, so that kernels need not test for ``NONE``.

    Args:
        grid: The partition of the grid's nodes.
        keys: The extras that this rank uses or owns, ascending.
        openings: How many imperfect interfaces it has.

    Attributes:
        rows: The row of each of the ``keys``.
        openings: The rows of the openings.
        owned: How many rows are this rank's own.
        tail_rows: How many there are in all.
    """

    def __init__(self, grid: Partition, keys: Indices, openings: int) -> None:
        super().__init__(grid.comm, grid.shape, grid.padded_shape[0])
        comm, index = self.comm, np.unravel_index(keys // PLACES, self.shape)
        owner = np.full(len(keys), -1)
        for rank, ranges in enumerate(comm.allgather(self.ranges)):
            lines = zip(index, ranges, strict=True)
            owner[np.all([(i >= r.start) & (i < r.stop) for i, r in lines], axis=0)] = rank
        is_own = owner == comm.rank
        self.rows = np.empty(len(keys), np.int32)
        self.rows[np.argsort(np.where(is_own, -1, owner), kind="stable")] = np.arange(len(keys))
        self.rows[~is_own] += openings
        self.owned = np.count_nonzero(is_own) + openings
        self.openings, self._head = slice(self.owned - openings, self.owned), self.size
        self.tail_rows = len(keys) + openings + 1
        self.size += self.tail_rows * self.padded_shape[0]

        wanted = [keys[~is_own & (owner == rank)] for rank in range(comm.size)]
        ends = self.owned + np.cumsum([0, *map(len, wanted)])
        self._halo = {k: slice(*ends[k : k + 2]) for k, own in enumerate(wanted) if len(own)}
        asked = enumerate(comm.alltoall(wanted))
        self._lent = {k: np.searchsorted(keys[is_own], own) for k, own in asked if len(own)}

    def tail(self, vector: Floats) -> Floats:
        """View the tail as ``(rows, components)``."""
        return vector[self._head : self.size].reshape(-1, self.padded_shape[0])

    def entries(self, rows: Indices) -> Indices:
        """Return the entries in a vector at which some rows of the tail start."""
        return self._head + rows.astype(np.int64) * self.padded_shape[0]

    def fill_halo(self, vector: Floats) -> None:
        """Copy the values that belong to other blocks into the halo."""
        super().fill_halo(vector)
        tail = self.tail(vector)
        sent = {rank: tail[rows] for rank, rows in self._lent.items()}
        self._exchange(sent, {rank: tail[rows] for rank, rows in self._halo.items()})

    def fold_halo(self, vector: Floats) -> None:
        """Add the halo to its owners' values, and clear it."""
        self.fold_tail(self.tail(vector))
        super().fold_halo(vector)

    def fold_tail(self, tail: Floats) -> None:
        """Add the halo of any array with the tail's rows to its owners' rows."""
        received = {k: np.empty((len(rows), *tail.shape[1:])) for k, rows in self._lent.items()}
        self._exchange({rank: tail[rows] for rank, rows in self._halo.items()}, received)
        for rank, rows in self._lent.items():
            tail[rows] += received[rank]

    def clear_halo(self, vector: Floats) -> None:
        """Set all entries to zero that are not this rank's own."""
        super().clear_halo(vector)
        self.tail(vector)[self.owned :] = 0

    def _exchange(self, sent: Mapping[int, Floats], received: Mapping[int, Floats]) -> None:
        requests = [self.comm.Irecv(values, rank, _TAG) for rank, values in received.items()]
        requests += [self.comm.Isend(values, rank, _TAG) for rank, values in sent.items()]
        MPI.Request.Waitall(requests)
