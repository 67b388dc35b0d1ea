"""The exact inverse of a homogeneous stiffness, which is one small matrix for each frequency."""

from mpi4py import MPI

import numpy as np
from numba import njit

from dolfinx_let._arrays import Floats
from dolfinx_let._grid.partition import Partition
from dolfinx_let._grid.transform import Transform


@njit(cache=True, error_model="numpy")
def _invert(matrices: Floats) -> bool:
    """Invert matrices in place, and return whether all were positive. A zero matrix stays zero."""
    positive = True
    for A in matrices:
        for i in range(len(A)):
            positive &= A[i, i] >= 0
            pivot = 1 / A[i, i] if A[i, i] != 0 else 0.0
            A[i, i] = 1
            for k in range(len(A)):
                A[i, k] *= pivot
            for j in range(len(A)):
                if j != i:
                    factor = A[j, i]
                    A[j, i] = 0
                    for k in range(len(A)):
                        A[j, k] -= factor * A[i, k]
    return positive


@njit(cache=True, fastmath=True)
def _apply(matrices: Floats, data: Floats) -> None:
    """Multiply in place. ``data`` is ``(frequencies, components, real and imaginary part)``."""
    for f in range(len(data)):
        A, components = matrices[f], data.shape[1]
        for part in range(data.shape[2]):
            x = data[f, 0, part]
            y = data[f, 1, part] if components > 1 else 0
            z = data[f, 2, part] if components > 2 else 0
            for i in range(components):
                value = A[i, 0] * x
                if components > 1:
                    value += A[i, 1] * y
                if components > 2:
                    value += A[i, 2] * z
                data[f, i, part] = value


class FourierPreconditioner:
    """Inverts the stiffness of a grid whose cells all have the same matrix.

    On a periodic grid this is exact. With fixed or free faces the terms that couple different
    components have no such inverse and are left out, which costs a factor that does not grow with
    the grid.

    Args:
        partition: The grid's nodes.
        corners: The offsets of a cell's corners, ``(corners, dim)``.
        boundary: What holds on the faces.
    """

    def __init__(self, partition: Partition, corners: Floats, boundary: str) -> None:
        self._partition, self._corners, self._periodic = partition, corners, boundary == "periodic"
        self._transform = Transform(partition, boundary)
        self._inverse: Floats | None = None

    def update(self, matrix: Floats) -> None:
        """Take a symmetric cell matrix, ordered by corner and component, unless it is unstable."""
        n, dim = self._corners.shape
        c = len(matrix) // n
        stencil = np.zeros((3,) * dim + (c, c))
        offsets = (self._corners[None] - self._corners[:, None] + 1).astype(int)
        np.add.at(
            stencil, tuple(np.moveaxis(offsets, 2, 0)), matrix.reshape(n, c, n, c).swapaxes(1, 2)
        )

        # The symbol Σ K(d) exp(i k·d) is real, because the stencil is symmetric about its centre.
        frequencies = self._transform.frequencies
        waves = [np.exp(1j * np.outer(k, [-1, 0, 1])) for k in frequencies]
        if not self._periodic:
            stencil, waves = stencil * np.eye(c), [wave.real for wave in waves]
        partial: np.ndarray = stencil
        for axis, wave in enumerate(waves[1:], 1):
            partial = np.moveaxis(np.tensordot(wave, partial, (1, axis)), 0, axis)
        factors = np.hstack([waves[0].real, -waves[0].imag])
        symbol = np.tensordot(factors, np.concatenate([partial.real, partial.imag]), 1)
        if all(k.size and k[0] == 0 for k in frequencies):
            symbol[(0,) * dim] = 0
        symbol = symbol.reshape(-1, c, c)
        if self._partition.comm.allreduce(_invert(symbol), MPI.LAND) or self._inverse is None:
            self._inverse = symbol

    def __call__(self, r: Floats, out: Floats) -> None:
        """Write into ``out`` the displacement that the forces ``r`` cause."""
        assert self._inverse is not None
        c = self._inverse.shape[1]
        shape = (*self._partition.local_shape, c)
        data = np.ascontiguousarray(self._transform.forward(r.reshape(shape)))
        _apply(self._inverse, data.view(np.float64).reshape(-1, c, 1 + self._periodic))
        out.reshape(shape)[...] = self._transform.backward(data)
