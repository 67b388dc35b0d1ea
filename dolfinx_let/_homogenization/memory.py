"""How much memory a unit cell needs, known before any of it is asked for."""

from math import prod

from mpi4py import MPI

from dolfinx_let._geometry.grid import Grid
from dolfinx_let._materials.protocol import CONDUCTION, FINITE_STRAIN, is_linear, is_symmetric
from dolfinx_let._memory import require_memory
from dolfinx_let._model.composite import Composite


def memory_needed(cells: int, dim: int, composite: Composite, backend: str) -> float:
    """Return the bytes that all ranks together need to solve on so many cells, roughly."""
    kinematics, laws = composite._kinematics, composite._laws
    unknowns = 1 if kinematics == CONDUCTION else dim
    # Vectors, transforms and the preconditioner; or the mesh, the stress and the multigrid.
    each = 25 + 70 * unknowns if backend != "ufl" else 100 * 3**dim + 270 * unknowns
    if nonlinear := [law for law in laws if not is_linear(law)]:
        m = unknowns * dim
        stored = m if kinematics == FINITE_STRAIN else dim * (dim + 1) // 2
        tangent = stored * (stored + 1) // 2 if all(map(is_symmetric, nonlinear)) else m * m
        state = max(sum(v.size for v in law.initial_state(1).values()) for law in nonlinear)
        each += 8 * 2**dim * (tangent + m + 3 * state)
    return float(min(cells, 10**100)) * each


def require_fit(comm: MPI.Intracomm, grid: Grid, composite: Composite, backend: str) -> None:
    """Refuse a grid that the machines cannot hold."""
    needed = memory_needed(prod(grid.cells), len(grid.cells), composite, backend)
    require_memory(f"a grid of {'×'.join(map(str, grid.cells))} cells", needed, comm)
