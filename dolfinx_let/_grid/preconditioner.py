"""The exact inverse of a homogeneous stiffness, which is one small matrix for each frequency."""

import numpy as np
from numba import njit

from dolfinx_let._arrays import Floats
from dolfinx_let._grid.partition import Partition
from dolfinx_let._grid.transform import Transform


@njit(cache=True, error_model="numpy")
def _invert(matrices: Floats) -> None:
    """Invert positive definite matrices in place. A zero matrix stays zero."""
    for A in matrices:
        for i in range(len(A)):
            pivot = 1 / A[i, i] if A[i, i] > 0 else 0.0
            A[i, i] = 1
            for k in range(len(A)):
                A[i, k] *= pivot
            for j in range(len(A)):
                if j != i:
                    factor = A[j, i]
                    A[j, i] = 0
                    for k in range(len(A)):
                        A[j, k] -= factor * A[i, k]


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

    Args:
        partition: The grid's nodes.
        corners: The offsets of a cell's corners, ``(corners, dim)``.
        matrix: The symmetric cell matrix, ordered by corner and then by component.
    """

    def __init__(self, partition: Partition, corners: Floats, matrix: Floats) -> None:
        self._transform = Transform(partition)
        n, dim = corners.shape
        c = len(matrix) // n
        self._shape = (*partition.local_shape, c)
        stencil = np.zeros((3,) * dim + (c, c))
        for a, b in np.ndindex(n, n):
            offset = (corners[b] - corners[a] + 1).astype(int)
            stencil[tuple(offset)] += matrix.reshape(n, c, n, c)[a, :, b]

        # The symbol Σ K(d) exp(i k·d) is real, because the stencil is symmetric about its centre.
        first, *others = (np.exp(1j * np.outer(k, [-1, 0, 1])) for k in self._transform.frequencies)
        partial = stencil.astype(complex)
        for axis, waves in enumerate(others, 1):
            partial = np.moveaxis(np.tensordot(waves, partial, (1, axis)), 0, axis)
        factors = np.hstack([first.real, -first.imag])
        self._inverse = np.tensordot(factors, np.concatenate([partial.real, partial.imag]), 1)
        if all(k.size and k[0] == 0 for k in self._transform.frequencies):
            self._inverse[(0,) * dim] = 0
        self._inverse = self._inverse.reshape(-1, c, c)
        _invert(self._inverse)

    def __call__(self, r: Floats, out: Floats) -> None:
        """Write into ``out`` the displacement of zero mean that the forces ``r`` cause."""
        data = np.ascontiguousarray(self._transform.forward(r.reshape(self._shape)))
        _apply(self._inverse, data.view(np.float64).reshape(-1, self._shape[-1], 2))
        out.reshape(self._shape)[...] = self._transform.backward(data)
