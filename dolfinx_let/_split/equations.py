"""The equilibrium of split cells."""

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._grid.equations import GridEquations
from dolfinx_let._grid.forces import CellModes
from dolfinx_let._points.points import MaterialPoints
from dolfinx_let._solvers.options import SolverOptions
from dolfinx_let._split.diagonal import inverse_blocks, multiply
from dolfinx_let._split.forces import SplitForces
from dolfinx_let._split.geometry import SplitGeometry
from dolfinx_let._split.joints import Bonding
from dolfinx_let._split.partition import NONE, PLACES
from dolfinx_let._split.solution import SplitSolution

# The diagonal blocks count for this much where a material can flow, which spares some iterations.
_IN_FLOW = 0.5


class SplitEquations(GridEquations):
    """The grid's values keep the Fourier preconditioner. The tail gets its diagonal blocks."""

    def __init__(
        self,
        geometry: SplitGeometry,
        bonding: Bonding,
        modes: CellModes,
        points: MaterialPoints,
        boundary: str,
        solver: SolverOptions,
    ) -> None:
        self._geometry, self._bonding = geometry, bonding
        self._split = SplitForces(geometry, bonding, modes, points)
        super().__init__(geometry.partition, modes, points, boundary, solver, self._split)
        self._inverses: Floats | None = None
        self._walls = None  # A sliver's stiffness is in the tail's blocks.

    def linearize(self) -> None:
        """Prepare both parts of the preconditioner."""
        super().linearize()
        if self._factorization is None and (self._inverses is None or not self.points.linear):
            self._inverses = inverse_blocks(self._geometry, self._split)
            self._inverses *= _IN_FLOW if self.points.has_history else 1

    def precondition(self, r: Floats, out: Floats) -> None:
        """Apply both parts of the preconditioner."""
        super().precondition(r, out)
        if self._factorization is None:
            tail = self._geometry.partition.tail
            multiply(self._inverses, tail(r), tail(out))

    def locate(self, u: Floats, H: Floats) -> SplitSolution:
        """Return the field with the gradient H + ∇u."""
        given = self._geometry, self._bonding, self._modes, self.points, self._split
        return SplitSolution(*given, u, H)

    def _further_unknowns(self) -> tuple[Indices, Indices]:
        geometry, partition = self._geometry, self._geometry.partition
        cells = geometry.cuts.cell_of(geometry.patches.rows[geometry.openings != NONE, 0])
        starts = np.ravel_multi_index(tuple(geometry.cells.grid_indices(cells).T), partition.shape)
        nodes = np.append(geometry.keys[partition.rows < partition.owned] // PLACES, starts)
        return nodes, partition.entries(np.arange(partition.owned))
