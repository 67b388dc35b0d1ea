"""How much memory a unit cell needs, known before any of it is asked for."""

from math import prod

from mpi4py import MPI

from dolfinx_let._geometry.grid import Grid
from dolfinx_let._materials.protocol import CONDUCTION, FINITE_STRAIN
from dolfinx_let._memory import require_memory
from dolfinx_let._model.composite import Model
from dolfinx_let._parallel import collective


def memory_needed(
    cells: int, dim: int, model: Model, backend: str, plane: str, split: int = 0
) -> float:
    """Return the bytes that all ranks need for so many cells, with some ``split``, roughly."""
    kinematics, size = model.kinematics, 3 if plane == "generalized" else dim
    unknowns, phases = 1 if kinematics == CONDUCTION else size, list(filter(None, model.phases()))
    # Vectors, transforms and the preconditioner; or the mesh, the stress and the multigrid.
    each = 25 + 70 * unknowns if backend != "ufl" else 100 * 3**dim + 270 * unknowns
    state = 0
    if laws := {phase.law for phase in phases if phase.varying or not phase.law.linear}:
        m = unknowns * size
        stored = m if kinematics == FINITE_STRAIN else size * (size + 1) // 2
        tangent = stored * (stored + 1) // 2 if all(law.symmetric for law in laws) else m * m
        state = max(sum(v.size for v in law.initial_state(1).values()) for law in laws)
        each += 8 * 2**dim * (tangent + m + 3 * state)
    if model.grains is not None:
        # A grain's boundary cuts a layer of cells, which then hold one more grain.
        layers = min(2 * (len(model.grains.labels) / min(cells, 10**100)) ** (1 / dim) * dim / 2, 8)
        each += (400 + 8 * 2**dim * 3 * state * bool(laws)) * layers
    # A split cell has two pieces, their extras and a joint, and more while it is being made.
    return float(min(cells, 10**100)) * each + split * (2 * each + 2**dim * (450 + 60 * unknowns))


def require_fit(comm: MPI.Intracomm, grid: Grid, model: Model, backend: str, plane: str) -> None:
    """Refuse a grid that the machines cannot hold."""
    with collective(comm):
        needed = memory_needed(prod(grid.cells), len(grid.cells), model, backend, plane)
    require_memory(f"a grid of {'×'.join(map(str, grid.cells))} cells", needed, comm)
