"""Pencils on many ranks give the serial result. Run it as ``mpirun -n 16 python -m mpi4py ...``.

The ranks may outnumber the cores. Each case is checkpointed halfway, and resumed on one rank too.
"""

import tempfile
import warnings

from mpi4py import MPI

import numpy as np

import dolfinx_let as let
from dolfinx_let._grid.partition import rank_counts

warnings.simplefilter("ignore", let.AccuracyWarning)
comm, size = MPI.COMM_WORLD, (1, 1, 1)
grid, grains = let.Grid(size, (4, 7, 8)), let.random_grains(size, 8)
ball = let.Sphere((0.1, 0.2, 0.3), 0.37)
glass, copper = let.LinearElastic(E=300, nu=0.2), let.LinearElastic(C11=168, C12=121, C44=75)
metal = let.J2(E=70, nu=0.3, yield_stress=0.15, hardening=20)
CASES = {
    "Split cells, plastic": (let.Composite(metal, [(ball, glass)]), "split"),
    "Grains and a split sphere": (
        let.Composite.from_grains(grains, copper, [(ball, glass)]),
        "split",
    ),
    "Grains and a pore": (let.Composite.from_grains(grains, copper, [(ball, let.Void())]), "let"),
}


def last_stress(cell: let.UnitCell) -> np.ndarray:
    """Take the second step, and return the stress in each cell."""
    cell.load(strain={"xy": 0.002})
    fields = cell.fields(gather=True)
    return fields.per_cell(fields.stress)


for name, (composite, method) in CASES.items():
    with tempfile.TemporaryDirectory() as own_folder:
        folder, cell = comm.bcast(own_folder), let.UnitCell(grid, composite, method=method)
        cell.load(strain={"xy": 0.001})
        let.save_checkpoint(cell, folder)
        shared = last_stress(cell)
        if comm.rank == 0:
            alone, resumed = (
                let.UnitCell(grid, composite, method=method, comm=MPI.COMM_SELF) for _ in "ab"
            )
            alone.load(strain={"xy": 0.001})
            let.load_checkpoint(resumed, folder)
            expected = last_stress(alone)
            errors = [
                np.abs(own - expected).max() / np.abs(expected).max()
                for own in (shared, last_stress(resumed))
            ]
            pencils = "×".join(map(str, rank_counts(grid.cells, comm.size)))
            print(
                f"{name}, {pencils} ranks: {errors[0]:.0e} off, and {errors[1]:.0e} when resumed",
                flush=True,
            )
