"""A periodic array in blocks, one for each rank, and the exchange of their halos."""

from collections.abc import Sequence
from functools import cache

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats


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
        real = -(-shape[0] // p) * -(-shape[1] // q) * shape[2]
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

    Attributes:
        shape: The nodes of the whole grid.
        lines: For each axis but the last, the ranks along it.
        ranges: This rank's nodes along each axis.
        local_shape: How many those are.
    """

    def __init__(self, comm: MPI.Intracomm, shape: Sequence[int]) -> None:
        self.comm, self.shape = comm, tuple(shape)
        self.lines = _lines(comm, rank_counts(shape, comm.size))
        split = zip(shape[:-1], self.lines, strict=True)
        self.ranges = [share(n, line.size, line.rank) for n, line in split] + [range(shape[-1])]
        self.local_shape = tuple(map(len, self.ranges))
        self._inner = (slice(None), *map(slice, self.local_shape))

    def pad(self, values: Floats, padded: Floats) -> None:
        """Copy this rank's ``values`` into ``padded``, and fill its last layers from the next.

        ``padded`` has the components first, and then one more layer of nodes along each axis.
        """
        padded[self._inner] = values.reshape(padded[self._inner].shape)
        for axis in range(len(self.shape)):
            layers = padded.swapaxes(0, axis + 1)
            layers[-1] = self._shift(axis, layers[0], -1)

    def fold(self, padded: Floats, values: Floats) -> None:
        """Do the transpose of ``pad``: add the last layers to their owners' ``values``."""
        for axis in reversed(range(len(self.shape))):
            layers = padded.swapaxes(0, axis + 1)
            layers[0] += self._shift(axis, layers[-1], 1)
        values.reshape(padded[self._inner].shape)[...] = padded[self._inner]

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
