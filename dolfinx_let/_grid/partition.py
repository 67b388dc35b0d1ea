"""A periodic array in blocks, one for each rank, and the exchange of their halos."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from math import prod

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._errors import InputError
from dolfinx_let._kernels.lanes import WIDTH

# Unused entries at both ends of a vector, which a batch of cells may reach into.
MARGIN = WIDTH


def share(n: int, parts: int, index: int) -> range:
    """Return one of ``parts`` nearly equal pieces of ``range(n)``. The empty ones come last."""
    size, extra = divmod(n, parts)
    start = index * size + min(index, extra)
    return range(start, start + size + (index < extra))


def rank_counts(shape: Sequence[int], ranks: int) -> tuple[int, ...]:
    """Return the ranks along each axis but the last.

    Slabs need only one transpose in each transform, so they are kept until pencils balance the
    load a fifth better.
    """
    if len(shape) == 2:
        return (ranks,)

    def largest_block(p: int) -> float:
        q = ranks // p
        real = (-(-shape[0] // p) + 1) * (-(-shape[1] // q) + 1) * shape[2]
        transformed = shape[0] * -(-shape[1] // p) * -(-(shape[2] // 2 + 1) // q) * 2
        return max(real, transformed) * (1 if q == 1 else 1.2)

    p = min((p for p in range(ranks, 0, -1) if ranks % p == 0), key=largest_block)
    return p, ranks // p


@cache
def _lines_key() -> int:
    return MPI.Comm.Create_keyval()


def _lines(comm: MPI.Intracomm, counts: tuple[int, ...]) -> list[MPI.Comm]:
    """Return the communicator along each axis. They are kept with ``comm``: MPI has few to give."""
    if comm.Get_attr(_lines_key()) is None:
        comm.Set_attr(_lines_key(), {})
    known = comm.Get_attr(_lines_key())
    assert isinstance(known, dict)
    if counts not in known:
        cartesian = comm.Create_cart(counts)
        known[counts] = [cartesian.Sub(keep.tolist()) for keep in np.eye(len(counts), dtype=bool)]
        cartesian.Free()
    return known[counts]


class Partition:
    """This rank's block of the nodes of a periodic grid. A cell belongs with its first node.

    A vector has room for the *halo*: one more layer of nodes along each axis, which the cells at
    the end of the block share with the next. Outside of these methods the halo is zero, so that
    sums over the ranks count each node once.

    Attributes:
        shape: The nodes of the whole grid.
        lines: For each axis but the last, the ranks along it.
        ranges: This rank's nodes along each axis.
        local_shape: How many those are.
        size: The length of a vector.
    """

    def __init__(self, comm: MPI.Intracomm, shape: Sequence[int], components: int) -> None:
        self.comm, self.shape = comm, tuple(shape)
        self.lines = _lines(comm, rank_counts(shape, comm.size))
        split = zip(shape[:-1], self.lines, strict=True)
        self.ranges = [share(n, line.size, line.rank) for n, line in split] + [range(shape[-1])]
        self.local_shape = tuple(map(len, self.ranges))
        self.padded_shape = (components, *(n + 1 for n in self.local_shape))
        self._end = MARGIN + prod(self.padded_shape)
        self.size = self._end + MARGIN
        self._own = (slice(None), *map(slice, self.local_shape))
        if (largest := comm.allreduce(prod(self.padded_shape[1:]), MPI.MAX)) >= 2**31:
            raise InputError(f"a rank can index 2³¹ nodes, not {largest}; use more ranks")

    def padded(self, vector: Floats) -> Floats:
        """View a vector as ``(components, *nodes)``, with the halo as each axis's last layer."""
        return vector[MARGIN : self._end].reshape(self.padded_shape)

    def own(self, vector: np.ndarray) -> np.ndarray:
        """View a vector as ``(components, *local_shape)``."""
        return self.padded(vector)[self._own]

    def fill_halo(self, vector: Floats) -> None:
        """Copy the values that belong to the next block, which may be this one, into the halo."""
        for axis, layers in enumerate(self._layers(vector)):
            layers[-1] = self._shift(axis, layers[0], -1)

    def fold_halo(self, vector: Floats) -> None:
        """Do the transpose of ``fill_halo``: add the halo to its owners' values, and clear it."""
        for axis, layers in reversed(list(enumerate(self._layers(vector)))):
            layers[0] += self._shift(axis, layers[-1], 1)
        self.clear_halo(vector)

    def clear_halo(self, vector: Floats) -> None:
        """Set all entries to zero that are not this rank's own."""
        vector[:MARGIN] = vector[self._end : self._end + MARGIN] = 0
        for layers in self._layers(vector):
            layers[-1] = 0

    @contextmanager
    def halo(self, vector: Floats) -> Iterator[None]:
        """Fill the halo for the block alone."""
        try:
            self.fill_halo(vector)
            yield
        finally:
            self.clear_halo(vector)

    def _layers(self, vector: Floats) -> list[Floats]:
        padded = self.padded(vector)
        return [padded.swapaxes(0, axis) for axis in range(1, padded.ndim)]

    def _shift(self, axis: int, layer: Floats, direction: int) -> Floats:
        if axis == len(self.lines) or not self.local_shape[axis]:
            return layer
        line = self.lines[axis]
        busy = min(line.size, self.shape[axis])
        if busy == 1:
            return layer
        received = np.empty(layer.shape)
        to, source = (line.rank + direction) % busy, (line.rank - direction) % busy
        line.Sendrecv(np.ascontiguousarray(layer), to, recvbuf=received, source=source)
        return received
