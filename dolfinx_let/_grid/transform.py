"""The distributed Fourier transform of a nodal field."""

from mpi4py import MPI

import numpy as np
from scipy import fft

from dolfinx_let._grid.partition import Partition, share


def _exchange(line: MPI.Comm, data: np.ndarray, join: int, length: int, split: int) -> np.ndarray:
    """Make the axis ``join``, of ``length`` in all, whole on each rank, by dividing ``split``."""
    if line.size == 1:
        return data
    shape = list(data.shape)
    shape[join], shape[split] = length, len(share(data.shape[split], line.size, line.rank))
    result = np.empty(shape, dtype=data.dtype)
    base = MPI.Datatype.fromcode(data.dtype.char)
    messages, created = [], []
    for array, axis in ((np.ascontiguousarray(data), split), (result, join)):
        counts, types = [0] * line.size, [base] * line.size
        for rank in range(line.size):
            piece = share(array.shape[axis], line.size, rank)
            sizes, starts = list(array.shape), [0] * array.ndim
            sizes[axis], starts[axis] = len(piece), piece.start
            if all(sizes):
                counts[rank] = 1
                types[rank] = base.Create_subarray(array.shape, sizes, starts).Commit()
                created.append(types[rank])
        messages.append((array, counts, [0] * line.size, types))
    line.Alltoallw(*messages)  # type: ignore[arg-type]
    for datatype in created:
        datatype.Free()
    return result


class Transform:
    """Transforms one axis at a time, and turns the blocks in between to make that axis whole.

    Attributes:
        frequencies: This rank's wave numbers along each axis, in radians for each cell.
    """

    def __init__(self, partition: Partition) -> None:
        self._partition = partition
        shape = partition.shape
        self._lengths = (*shape[:-1], shape[-1] // 2 + 1)
        split = zip(self._lengths[1:], partition.lines, strict=True)
        ranges = [range(shape[0])] + [share(n, line.size, line.rank) for n, line in split]
        self.frequencies = [2 * np.pi * np.array(r) / n for r, n in zip(ranges, shape, strict=True)]

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Transform this rank's ``values``, shaped ``(*local_shape, components)``."""
        lines = self._partition.lines
        data = fft.rfft(values, axis=len(lines))
        for axis in reversed(range(len(lines))):
            data = _exchange(lines[axis], data, axis, self._lengths[axis], axis + 1)
            data = fft.fft(data, axis=axis, overwrite_x=True)
        return data

    def backward(self, data: np.ndarray) -> np.ndarray:
        """Undo ``forward``. This overwrites ``data``."""
        lines = self._partition.lines
        for axis, line in enumerate(lines):
            data = fft.ifft(data, axis=axis, overwrite_x=True)
            data = _exchange(line, data, axis + 1, self._lengths[axis + 1], axis)
        return fft.irfft(data, self._partition.shape[-1], axis=len(lines), overwrite_x=True)
