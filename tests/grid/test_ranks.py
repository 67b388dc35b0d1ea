"""One result on any number of ranks. The test starts mpirun on this file."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_let as let
from dolfinx_let._grid.partition import rank_counts

# Slabs, pencils, and more ranks than cells along an axis or in all.
GRIDS = [(7, 5, 3), (2, 2, 6), (1, 5, 2), (2, 7), (5, 2), (1, 1, 2)]


CASES = [(cells, {"method": method}) for cells in GRIDS for method in ("let", "split")]
CASES += [(cells, {"backend": "ufl"}) for cells in ((5, 4, 3), (2, 1))]
CASES += [
    (cells, {"method": "split", "boundary": boundary})
    for cells in ((2, 2, 6), (5, 2))
    for boundary in ("traction", "displacement")
]


def differences(comm):
    """Yield how far each result on ``comm`` is from the serial one."""
    for cells, options in CASES:
        dim = len(cells)
        shape = let.Sphere((0.05, 0.1, 0.15)[:dim], 0.35)
        composite = let.Composite(
            let.LinearElastic(E=1, nu=0.2), [(shape, let.LinearElastic(E=10, nu=0.3))]
        )
        stresses = []
        for ranks in (comm, MPI.COMM_SELF):
            cell = let.UnitCell(let.Grid([1] * dim, cells), composite, comm=ranks, **options)
            cell.load(strain={"xx": 1, "xy": 0.5})
            fields = cell.fields(gather=True)
            stresses.append(fields.per_cell(fields.stress))
        yield np.abs(stresses[0] - stresses[1]).max() / np.abs(stresses[1]).max()


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [3, 4])
def test_any_number_of_ranks_gives_the_serial_result(ranks):
    from support import python

    process = python("-m", "mpi4py", __file__, ranks=ranks)
    assert process.returncode == 0, process.stderr
    found = list(map(float, process.stdout.split()))
    assert len(found) == len(CASES)
    assert max(found) < 1e-7


@pytest.mark.serial
def test_many_ranks_get_pencils_so_that_none_is_idle():
    assert rank_counts((128, 128, 128), 2) == (2, 1)
    assert rank_counts((2, 2, 6), 4) == (2, 2)
    p, q = rank_counts((1024, 1024, 1024), 4096)
    assert p * q == 4096
    assert p <= 1024
    assert q <= 513


if __name__ == "__main__":
    for difference in differences(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            print(difference)
