"""How much memory a unit cell needs."""

from math import prod

from mpi4py import MPI

from dolfinx_let._geometry.grid import Grid
from dolfinx_let._materials.protocol import CONDUCTION
from dolfinx_let._memory import require_memory
from dolfinx_let._model.composite import Model
from dolfinx_let._points.footprint import footprint, solver_bytes
from dolfinx_let._points.points import MaterialPoints
from dolfinx_let._results.snapshot import MOST_PHASES

# What each rank's libraries take, on the grid and with DOLFINx, and what VTK adds.
_LIBRARIES, _WITH_DOLFINX, _WITH_VTK = 0.2e9, 0.3e9, 0.06e9


def require_fit(comm: MPI.Intracomm, grid: Grid, model: Model, backend: str, plane: str) -> None:
    """Refuse a grid that the machines cannot hold, whatever its cells turn out to contain."""
    dim = len(grid.cells)
    unknowns = 1 if model.kinematics == CONDUCTION else 3 if plane == "generalized" else dim
    needed = float(min(prod(grid.cells), 10**100)) * sum(
        solver_bytes(dim, unknowns, backend != "ufl")
    )
    require_memory(f"a grid of {'×'.join(map(str, grid.cells))} cells", needed, comm)


def peak_memory(
    comm: MPI.Intracomm, points: MaterialPoints, properties: bool, checkpoints: bool, fields: bool
) -> float:
    """Return the bytes that all ranks need at once, for a run that finds or writes these."""
    layout, rows = points.layout, len(points.cuts.phase)
    kept, solving, vector, state = footprint(points.phases, points.cuts, layout)
    stages = [
        solving + 0.7 * vector * (comm.size > 1) + properties * len(layout.active) * 0.7 * vector
    ]
    if checkpoints:
        stages.append((2 + 2 * 2 ** points.cuts.normals.shape[2]) * vector + 1.6 * state)
    if fields:
        named = len(points.phases) * (len(points.phases) <= MOST_PHASES)
        stages.append(3 * vector + rows * 8 * (5 + (1 + named) * (5 + 3 * layout.rows)))
    libraries = (_LIBRARIES if layout.products_only else _WITH_DOLFINX) + _WITH_VTK * fields
    return comm.allreduce(libraries + kept + max(stages))
