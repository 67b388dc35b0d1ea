"""Turning a distributed array, so that another of its axes is whole on each rank."""

from mpi4py import MPI

import numpy as np

from dolfinx_let._grid.partition import share


class Side:
    """An array, cut along its whole ``axis`` into one piece for each rank of ``line``.

    The pieces travel through a buffer: MPI's own strided types are several times slower.
    """

    def __init__(self, line: MPI.Comm, data: np.ndarray, axis: int) -> None:
        self._line, self.data = line, data
        ends = [share(data.shape[axis], line.size, rank).stop for rank in range(line.size - 1)]
        pieces = np.split(data, ends, axis)
        self.own = pieces[line.rank]
        counts = [piece.size * (piece is not self.own) for piece in pieces]
        buffer = np.empty(sum(counts), data.dtype)
        self.message = buffer, counts
        slots = np.split(buffer, np.cumsum(counts)[:-1])
        self.pairs = [
            (piece, slot.reshape(piece.shape))
            for piece, slot in zip(pieces, slots, strict=True)
            if slot.size
        ]

    def send_to(self, other: "Side") -> None:
        """Fill ``other`` on all ranks with the same values."""
        for piece, slot in self.pairs:
            slot[...] = piece
        self._line.Alltoallv(self.message, other.message)
        other.own[...] = self.own
        for piece, slot in other.pairs:
            piece[...] = slot
