"""The distributed Fourier transform of a nodal field."""

from importlib import import_module
from math import prod

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_let._arrays import Floats, chunks
from dolfinx_let._grid.partition import Partition, share
from dolfinx_let._grid.transpose import Side

# Planes of up to this many values are transformed together, while they are in the cache.
_VALUES_IN_CHUNK = 1 << 16

# SciPy's transforms are faster than NumPy's, but on fewer nodes that does not repay their import.
_SCIPY_FROM = 4096


class Transform:
    """Transforms one axis at a time, and turns the blocks in between to make that axis whole.

    A periodic grid takes the Fourier transform. One with fixed faces takes the sine transform of
    its inner nodes, and one with free faces the cosine transform. All arrays have the components
    first, so the axes of the grid are numbered from 1 here.

    Attributes:
        frequencies: This rank's wave numbers along each axis, in radians for each cell.
        spectrum: The transformed field.
    """

    def __init__(self, partition: Partition, boundary: str, precision: DTypeLike) -> None:
        self._partition, self._boundary, self._precision = partition, boundary, precision
        shape, periodic = partition.shape, boundary == "periodic"
        small = periodic and prod(shape) < _SCIPY_FROM
        self._library = import_module("numpy.fft" if small else "scipy.fft")
        self._reuse = {} if small else {"overwrite_x": True}
        components = partition.padded_shape[0]
        lengths = (*shape[:-1], shape[-1] // 2 + 1) if periodic else shape
        split = zip(lengths[1:], partition.lines, strict=True)
        ranges = [range(shape[0])] + [share(n, line.size, line.rank) for n, line in split]
        periods = [n if periodic else 2 * (n - (boundary == "traction")) for n in shape]
        self.frequencies = [
            2 * np.pi * np.array(r) / n for r, n in zip(ranges, periods, strict=True)
        ]

        # The axes that are whole from the start are done plane by plane. Each other one has an
        # array in which it is whole, and that is a new one only if several ranks share the axis.
        dim, dtype = len(shape), np.result_type(precision, np.complex64 if periodic else np.float32)
        self._in_plane = [dim, 2] if dim == 3 and partition.lines[1].size == 1 else [dim]
        sizes = [components, *partition.local_shape[:-1], lengths[-1]]
        self._planes = data = np.empty(sizes, dtype)
        self._turns = []
        for axis in range(self._in_plane[-1] - 1, 0, -1):
            line, before = partition.lines[axis - 1], data
            sizes[axis], sizes[axis + 1] = lengths[axis - 1], len(ranges[axis])
            data = np.empty(sizes, dtype) if line.size > 1 else before
            self._turns.append((axis, Side(line, before, axis + 1), Side(line, data, axis)))
        self.spectrum = data
        plane = max(1, components * prod(partition.local_shape[1:]))
        self._parts = list(chunks(partition.local_shape[0], max(1, _VALUES_IN_CHUNK // plane)))

    def forward(self, forces: Floats, scale: float) -> None:
        """Transform ``scale`` times this rank's forces into ``spectrum``."""
        for part in self._parts:
            data = np.empty(forces[:, part].shape, self._precision)
            np.multiply(forces[:, part], scale, out=data)
            for axis in self._in_plane:
                data = self._along(data, axis, forward=True)
            self._planes[:, part] = data
        for axis, before, after in self._turns:
            if after.data is not before.data:
                before.send_to(after)
            self._in_place(after.data, axis, forward=True)

    def backward(self, out: Floats, scale: float) -> None:
        """Write ``scale`` times the displacements of ``spectrum``, which is lost, into ``out``."""
        for axis, before, after in reversed(self._turns):
            self._in_place(after.data, axis, forward=False)
            if after.data is not before.data:
                after.send_to(before)
        for part in self._parts:
            data = self._planes[:, part]
            for axis in reversed(self._in_plane):
                data = self._along(data, axis, forward=False)
            np.multiply(data, np.float64(scale), out=out[:, part])

    def _in_place(self, data: np.ndarray, axis: int, forward: bool) -> None:
        result = self._along(data, axis, forward)
        if not np.may_share_memory(result, data):
            data[...] = result

    def _along(self, data: np.ndarray, axis: int, forward: bool) -> np.ndarray:
        """Return the transform along one axis. This may overwrite ``data``."""
        n, fft = self._partition.shape[axis - 1], self._library
        if self._boundary == "periodic":
            if axis == data.ndim - 1:
                return fft.rfft(data, axis=axis) if forward else fft.irfft(data, n, axis)
            return (fft.fft if forward else fft.ifft)(data, axis=axis, **self._reuse)
        layers = data.swapaxes(0, axis)
        if self._boundary == "traction":
            if forward:
                layers[[0, -1]] *= 2  # A node on a face has half the cells of one inside.
            return (fft.dct if forward else fft.idct)(data, 1, axis=axis, overwrite_x=True)
        layers[0] = 0
        if n > 1:
            layers[1:] = (fft.dst if forward else fft.idst)(layers[1:], 1, axis=0)
        return data
