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
    line.Alltoallw(*messages)
    for datatype in created:
        datatype.Free()
    return result


class Transform:
    """Transforms one axis at a time, and turns the blocks in between to make that axis whole.

    A periodic grid takes the Fourier transform. One with fixed faces takes the sine transform of
    its inner nodes, and one with free faces the cosine transform.

    Attributes:
        frequencies: This rank's wave numbers along each axis, in radians for each cell.
    """

    def __init__(self, partition: Partition, boundary: str) -> None:
        self._partition, self._boundary = partition, boundary
        shape, periodic = partition.shape, boundary == "periodic"
        self._lengths = (*shape[:-1], shape[-1] // 2 + 1) if periodic else shape
        split = zip(self._lengths[1:], partition.lines, strict=True)
        ranges = [range(shape[0])] + [share(n, line.size, line.rank) for n, line in split]
        periods = [n if periodic else 2 * (n - (boundary == "traction")) for n in shape]
        self.frequencies = [
            2 * np.pi * np.array(r) / n for r, n in zip(ranges, periods, strict=True)
        ]

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Transform this rank's forces, shaped ``(*local_shape, components)``."""
        lines = self._partition.lines
        data = self._along(values, len(lines), forward=True)
        for axis in reversed(range(len(lines))):
            data = _exchange(lines[axis], data, axis, self._lengths[axis], axis + 1)
            data = self._along(data, axis, forward=True)
        return data

    def backward(self, data: np.ndarray) -> np.ndarray:
        """Transform displacements back. This overwrites ``data``."""
        lines = self._partition.lines
        for axis, line in enumerate(lines):
            data = self._along(data, axis, forward=False)
            data = _exchange(line, data, axis + 1, self._lengths[axis + 1], axis)
        return self._along(data, len(lines), forward=False)

    def _along(self, data: np.ndarray, axis: int, forward: bool) -> np.ndarray:
        n, last = self._partition.shape[axis], axis == len(self._partition.lines)
        if self._boundary == "periodic":
            if last:
                return fft.rfft(data, axis=axis) if forward else fft.irfft(data, n, axis)
            return (fft.fft if forward else fft.ifft)(data, axis=axis, overwrite_x=True)
        result = data.copy()
        layers = np.moveaxis(result, axis, 0)
        if self._boundary == "traction":
            if forward:
                layers[[0, -1]] *= 2  # A node on a face has half the cells of one inside.
            return (fft.dct if forward else fft.idct)(result, 1, axis=axis, overwrite_x=True)
        layers[0] = 0
        if n > 1:
            layers[1:] = (fft.dst if forward else fft.idst)(layers[1:], 1, axis=0)
        return result
