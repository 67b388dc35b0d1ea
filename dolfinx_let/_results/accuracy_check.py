"""The warning that the discretisation is probably the error, and what to change."""

from mpi4py import MPI

import numpy as np

from dolfinx_let._errors import AccuracyWarning, warn
from dolfinx_let._geometry.cutting.element import Element
from dolfinx_let._geometry.images.image import Image
from dolfinx_let._materials.protocol import CONDUCTION
from dolfinx_let._materials.virgin import shear_stiffness, typical_tangent
from dolfinx_let._materials.void import is_pore
from dolfinx_let._model.discretization import Discretization
from dolfinx_let._points.points import MaterialPoints
from dolfinx_let._results.error_indicator import Indicators, Solution, indicators

_TOLERATED = 0.05

# The error for each unit of hourglass work, of the hourglass norms and of pore traction. They are
# fitted to the cells of benchmarks/accuracy_warning.py with the seed 0.
_WEIGHTS = {"full": (1.07, 0.32, 2.5), "reduced": (0.0, 0.15, 0.97)}

# The bulk over the shear modulus at ν = 0.45, where locking begins, and at 0.49, where it is sure.
_MAY_LOCK, _LOCKS = 9.5, 49.0

_HIGH_CONTRAST = 20

_START = "the error is probably above 5 %: "
_SIMPLEX_REMEDY = "Use second-order elements, quadrilaterals or hexahedra"


class AccuracyCheck:
    """Looks at the solutions of one model, and warns at most once. Every rank makes the same calls.

    Args:
        comm: The ranks.
        options: The discretisation.
        element: The reference cell.
        degree: That of the displacement. Only the first has indicators.
    """

    def __init__(
        self, comm: MPI.Comm, options: Discretization, element: Element, degree: int = 1
    ) -> None:
        self._comm, self._options, self._simplex = comm, options, element.is_simplex
        self._done, self._most_work = degree > 1, 0.0
        self._unlocked = options.fbar or options.integration == "reduced"
        self._has_center = options.integration == "reduced" and not self._simplex
        self._steps, self._next_step = 0, 1.0

    def of_options(self, points: MaterialPoints) -> None:
        """Warn of a remedy for locking that has no effect."""
        solid = points.layout.kinematics != CONDUCTION
        if self._simplex and self._unlocked and solid and not self._done:
            option = "fbar" if self._options.fbar else "reduced integration"
            self._warn(
                f"{option} does nothing on linear triangles and tetrahedra, which lock in plastic "
                f"flow and near incompressibility. {_SIMPLEX_REMEDY}"
            )

    def is_due(self, steps: int) -> bool:
        """Count new load steps. Return whether there are a quarter more than at the last look."""
        self._steps += steps
        if self._done or self._steps < self._next_step:
            return False
        self._next_step = 1.25 * self._steps
        return True

    def of_step(self, points: MaterialPoints, solution: Solution) -> None:
        """Judge a converged step, unless it unloads: its small stress then says nothing."""
        found = indicators(self._comm, points, solution, self._has_center, unit_load=False)
        self._most_work = max(self._most_work, found.work)
        if found.work > 0.9 * self._most_work:
            self._judge(points, found)

    def of_unit_load(self, points: MaterialPoints, solution: Solution) -> None:
        """Judge the solution for one column of an effective tensor."""
        if not self._done:
            found = indicators(self._comm, points, solution, self._has_center, unit_load=True)
            self._judge(points, found)

    def _judge(self, points: MaterialPoints, found: Indicators) -> None:
        *hourglass, pores = np.multiply(_WEIGHTS[self._options.integration], found[1:4])
        flows, bulk = self._flows(points), self._bulk_over_shear(points)
        if self._simplex and (flows or bulk > _LOCKS) and found.strain_spread > 0.1:
            # Their stress is constant in a cell, so the indicators cannot see it.
            self._warn(
                f"{_START}linear triangles and tetrahedra lock in plastic flow and near "
                f"incompressibility. {_SIMPLEX_REMEDY}"
            )
        elif sum(hourglass) + pores > _TOLERATED:
            locks = (flows or bulk > _MAY_LOCK) and not self._unlocked
            self._warn(_START + self._diagnosis(points, locks, pores > sum(hourglass)))

    def _diagnosis(self, points: MaterialPoints, locks: bool, leaks: bool) -> str:
        is_image = isinstance(points.composite._source, Image)
        refine = "Use a smaller coarsen, or more cells" if is_image else "Use more cells"
        moduli = [shear_stiffness(law) for law in points.composite._laws if not is_pore(law)]
        contrast = max(moduli) > _HIGH_CONTRAST * min(moduli)
        if locks and not leaks:
            return (
                "the cells lock, since the volume can hardly change. Set fbar = true or "
                "integration = 'reduced'" + ", and use more cells for the stiff phase" * contrast
            )
        if leaks or (points.pore is not None and not contrast):
            return f"pores or walls are thinner than the cells can hold. {refine}"
        if contrast or points.has_history:
            if self._options.integration == "full":
                refine += " and integration = 'reduced'"
            return (
                "the cells stiffen the gaps between stiff bodies, or bridge them. "
                f"{refine}, and see whether the result moves"
            )
        return f"the cells are too coarse for the fields. {refine}"

    def _flows(self, points: MaterialPoints) -> bool:
        states = (state for block in points.stateful for state in block.state.items())
        flows = any(name.endswith("plastic_strain") and values.any() for name, values in states)
        return self._comm.allreduce(flows, MPI.LOR)

    @staticmethod
    def _bulk_over_shear(points: MaterialPoints) -> float:
        if points.layout.kinematics == CONDUCTION:
            return 0.0
        return max(
            np.einsum("iijj", typical_tangent(law)) / 9 / (shear_stiffness(law) or np.inf)
            for law in points.composite._laws
        )

    def _warn(self, message: str) -> None:
        self._done = True
        warn(message, AccuracyWarning)
