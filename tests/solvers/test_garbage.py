import contextlib
import gc

from mpi4py import MPI

import pytest
from support import COMM, cell_of

import dolfinx_let as let


def spare_communicators():
    copies = []
    with contextlib.suppress(MPI.Exception):
        while len(copies) < 2100:  # MPICH has 2048.
            copies.append(COMM.Dup())
    for copy in copies:
        copy.Free()
    return len(copies)


@pytest.mark.skipif(COMM.size == 1, reason="PETSc defers destruction only in parallel")
def test_a_loop_over_meshes_does_not_use_up_communicators():
    spare = []
    for _ in range(2):
        for _ in range(5):
            cell_of((4, 4), let.Sphere((0.5, 0.5), 0.3), backend="ufl").stiffness()
            gc.collect()
        spare.append(spare_communicators())
    assert spare[1] >= spare[0]
