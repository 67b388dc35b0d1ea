"""A direct solver for small plane grids, where plastic flow defeats the Fourier preconditioner.

The matrix is read off the matrix-free product. A node is coupled only to its neighbours, so one
product gives the columns of all nodes that are at least three cells apart.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from petsc4py import PETSc

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._grid.partition import Partition
from dolfinx_let._solvers.matrix import MatrixSolver, rigid_modes
from dolfinx_let._solvers.options import SolverOptions


def _colours(n: int) -> Indices:
    """Colour a ring of nodes so that any three in a row differ."""
    nodes, whole = np.arange(n), n - n % 3
    return np.where(nodes < whole, nodes % 3, nodes - whole + 3)


class Factorization:
    """The exact inverse of the tangent stiffness on a plane grid of 3×3 nodes or more."""

    def __init__(self, partition: Partition, spacing: Floats, boundary: str) -> None:
        self._partition, (nx, ny), c = partition, partition.shape, partition.padded_shape[0]
        self._i, self._j = i, j = np.ix_(*(np.array(r, dtype=int) for r in partition.ranges))
        self._free = (boundary != "displacement") | ((i > 0) & (j > 0))
        # Each node's nine neighbours, and for each of its components their entries.
        di, dj = np.indices((3, 3)).reshape(2, 9) - 1
        self._neighbours = (i[..., None] + di) % nx, (j[..., None] + dj) % ny
        nodes = self._neighbours[0] * ny + self._neighbours[1]
        columns = np.repeat(c * nodes[:, :, None, :, None] + np.arange(c), c, axis=2)
        size = columns.size // (9 * c)
        rows = 9 * c * np.arange(size + 1)
        self._pattern = rows.astype(PETSc.IntType), columns.ravel().astype(PETSc.IntType)
        sizes = (size, PETSc.DECIDE)
        self._matrix = PETSc.Mat().createAIJ(
            (sizes, sizes), c, csr=self._pattern, comm=partition.comm
        )
        x = np.stack(np.broadcast_arrays(i - nx / 2, j - ny / 2), axis=-1).reshape(-1, 2) * spacing
        modes = rigid_modes(x / (spacing * (nx, ny)).max(), c)
        count = {"periodic": c, "traction": len(modes), "displacement": 0}[boundary]
        fixed = np.flatnonzero(np.repeat(~self._free.ravel(), c))
        self._solver = MatrixSolver(self._matrix, modes[:count], fixed, 2, SolverOptions())
        self._solver.floating = True

    def update(self, multiply: Callable[[Floats, Floats], object]) -> None:
        """Factorise the operator that ``multiply`` applies."""
        partition, c = self._partition, self._partition.padded_shape[0]
        along_x, along_y = map(_colours, partition.shape)
        probes = along_x.max() + 1, along_y.max() + 1, c
        responses = np.empty((*probes, c, *partition.local_shape))
        u, f = np.zeros((2, partition.size))
        for a, b, k in product(*map(range, probes)):
            u[:] = 0
            partition.own(u)[k] = (along_x[self._i] == a) & (along_y[self._j] == b) & self._free
            multiply(u, f)
            responses[a, b, k] = partition.own(f)
        i, j = (index[..., None] for index in np.indices(partition.local_shape))
        entries = responses[along_x[self._neighbours[0]], along_y[self._neighbours[1]], :, :, i, j]
        self._matrix.setValuesCSR(*self._pattern, entries.transpose(0, 1, 4, 2, 3).ravel())
        self._matrix.assemble()
        self._solver.refresh()

    def __call__(self, r: Floats, out: Floats) -> None:
        """Write into ``out`` the displacement that the forces ``r`` cause."""
        forces = np.moveaxis(self._partition.own(r), 0, -1)
        result = np.empty(forces.size)
        self._solver.precondition(forces.ravel(), result)
        self._partition.own(out)[:] = np.moveaxis(result.reshape(forces.shape), -1, 0)
        self._partition.clear_halo(out)
