"""The exact inverse of a homogeneous stiffness, which is one small matrix for each frequency."""

from collections.abc import Callable
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._grid.partition import Partition
from dolfinx_let._grid.transform import Transform
from dolfinx_let._kernels.compiled import kernel
from dolfinx_let._parallel import total

# The entries that are kept of a symmetric 3×3 matrix. The first three make a 2×2 one.
_ROWS, _COLUMNS = [0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2]


@cache
def _kernels(c: int, parts: int, single: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the kernels for ``c`` components, each of one real or two complex ``parts``.

    They work on rows of frequencies along the last axis. ``inverse`` is ``(rows, entries, row)``.
    """

    def invert(waves: Floats, cos: Floats, sin: Floats, inverse: Floats) -> bool:
        """Invert the symbols, ``waves`` times 1, cos and sin. Return whether all are stable."""
        stable, A = True, np.zeros((6, len(cos)))
        A[2] = A[5] = 1
        for row in range(len(waves)):
            for e in range(waves.shape[1]):
                for k in range(len(cos)):
                    A[e, k] = (
                        waves[row, e, 0] + waves[row, e, 1] * cos[k] + waves[row, e, 2] * sin[k]
                    )
            for k in range(len(cos)):
                xx, xy, yy, xz, yz, zz = A[0, k], A[1, k], A[2, k], A[3, k], A[4, k], A[5, k]
                cofactors = (
                    *(yy * zz - yz * yz, xz * yz - xy * zz, xx * zz - xz * xz),
                    *(xy * yz - xz * yy, xy * xz - xx * yz, xx * yy - xy * xy),
                )
                determinant = xx * cofactors[0] + xy * cofactors[1] + xz * cofactors[3]
                stable &= (xx >= 0) & (cofactors[5] >= 0) & (determinant >= 0)
                factor = 1 / determinant if determinant != 0 else 0.0
                for e in range(c * (c + 1) // 2):
                    inverse[row, e, k] = factor * cofactors[e]
        return stable

    def multiply(inverse: Floats, data: Floats) -> None:
        """Multiply ``data``, ``(components, rows, parts × row)``, in place."""
        for row in range(len(inverse)):
            A, x, y, z = inverse[row], data[0, row], data[c // 2, row], data[c - 1, row]
            for k in range(inverse.shape[2]):
                for i in range(parts * k, parts * k + parts):
                    if c == 1:
                        x[i] *= A[0, k]
                    elif c == 2:
                        x[i], y[i] = (
                            A[0, k] * x[i] + A[1, k] * y[i],
                            A[1, k] * x[i] + A[2, k] * y[i],
                        )
                    else:
                        x[i], y[i], z[i] = (
                            A[0, k] * x[i] + A[1, k] * y[i] + A[3, k] * z[i],
                            A[1, k] * x[i] + A[2, k] * y[i] + A[4, k] * z[i],
                            A[3, k] * x[i] + A[4, k] * y[i] + A[5, k] * z[i],
                        )

    return kernel(invert, c, single), kernel(multiply, c, parts, single)


class FourierPreconditioner:
    """Inverts the stiffness of a grid whose cells all have the same matrix.

    On a periodic grid this is exact. With fixed or free faces the terms that couple different
    components have no such inverse and are left out, which costs a factor that does not grow with
    the grid.

    Args:
        partition: The grid's nodes.
        corners: The offsets of a cell's corners, ``(corners, dim)``.
        boundary: What holds on the faces.
        single: Whether to work in single precision.
    """

    def __init__(self, partition: Partition, corners: Floats, boundary: str, single: bool) -> None:
        self._partition, self._corners, self._periodic = partition, corners, boundary == "periodic"
        self.single, self._precision = single, np.float32 if single else np.float64
        self._transform = Transform(partition, boundary, self._precision)
        self._invert, self._multiply = _kernels(
            partition.padded_shape[0], 1 + self._periodic, single
        )
        self._inverse: Floats | None = None

    def update(self, matrix: Floats) -> None:
        """Take a symmetric cell matrix, ordered by corner and component, unless it is unstable."""
        n, dim = self._corners.shape
        c, size = len(matrix) // n, np.abs(matrix).max() or 1.0
        stencil = np.zeros((3,) * dim + (c, c))
        offsets = (self._corners[None] - self._corners[:, None] + 1).astype(int)
        blocks = matrix.reshape(n, c, n, c).swapaxes(1, 2) / size
        np.add.at(stencil, tuple(np.moveaxis(offsets, 2, 0)), blocks)

        # The symbol Σ K(d) exp(i k·d) is real, because the stencil is symmetric about its centre.
        *outer, last = self._transform.frequencies
        if not self._periodic:
            stencil *= np.eye(c)
        entries = c * (c + 1) // 2
        partial: np.ndarray = stencil[..., _ROWS[:entries], _COLUMNS[:entries]]
        for axis, k in enumerate(outer):
            wave = np.exp(1j * np.outer(k, [-1, 0, 1]))
            wave = wave if self._periodic else wave.real
            partial = np.moveaxis(np.tensordot(wave, partial, (1, axis)), 0, axis)
        below, center, above = np.moveaxis(partial.reshape(-1, 3, entries), 1, 0)
        waves = np.stack([center.real, (below + above).real, (below - above).imag], axis=-1)
        if all(k.size and k[0] == 0 for k in outer):
            # Round-off must not give a stiffness to a translation.
            waves[0, :, 0] = -waves[0, :, 1]

        inverse = np.empty((len(waves), entries, len(last)), self._precision)
        stable = self._invert(np.ascontiguousarray(waves), np.cos(last), np.sin(last), inverse)
        if self._partition.comm.allreduce(stable, MPI.LAND) or self._inverse is None:
            self._inverse, self._size = inverse, size

    def __call__(self, r: Floats, out: Floats) -> None:
        """Write into ``out`` the displacement that the forces ``r`` cause."""
        assert self._inverse is not None
        spectrum, (rows, _, row) = self._transform.spectrum, self._inverse.shape
        # Single precision has a small range, which the user's units must not exhaust.
        norm = float(np.sqrt(total(self._partition.comm, r @ r))) or 1.0
        self._transform.forward(self._partition.own(r), 1 / norm)
        data = spectrum.view(self._precision).reshape(
            len(spectrum), rows, (1 + self._periodic) * row
        )
        self._multiply(self._inverse, data)
        self._transform.backward(self._partition.own(out), norm / self._size)
        self._partition.clear_halo(out)
