"""A unit cell's way along a load path: its converged state, and one step from there."""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._homogenization.backend import Backend
from dolfinx_let._homogenization.control import Control
from dolfinx_let._homogenization.system import CellSystem
from dolfinx_let._results.error_indicator import linear_solution
from dolfinx_let._solvers.newton import Convergence, Newton
from dolfinx_let._solvers.options import SolverOptions

log = logging.getLogger("dolfinx_let")


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A converged state: the time, the load, the fluctuation, and the flat mean H and stress."""

    time: float
    control: Control
    u: Floats
    H: Floats
    stress: Floats


class Path:
    """Solves steps, each predicted from the last.

    Attributes:
        now: The last converged state.
        before: The one before it, if a step may be extrapolated from the two.
        scale: The largest first residual so far, which the tolerance refers to.
        is_solved: Whether ``now`` was solved for the present geometry.
    """

    def __init__(self, backend: Backend, options: SolverOptions) -> None:
        self.backend = backend
        layout = backend.points.layout
        m = len(layout.active)
        self._newton = Newton(backend.comm, backend.size + m, options)
        self.now = Equilibrium(
            0.0,
            Control.undeformed(layout),
            np.zeros(backend.size),
            np.zeros(m),
            np.zeros(layout.shape).ravel(),
        )
        self.before: Equilibrium | None = None
        self.scale, self.is_solved = 0.0, False

    def step(self, control: Control, time: float) -> Convergence:
        """Solve for ``control`` at ``time`` and commit, or raise and leave everything as it was."""
        now, points = self.now, self.backend.points
        points.dt = time - now.time
        system, lift = CellSystem(self.backend, control), None
        x = system.pack(now.u, now.H)
        if ratio := self._continuation(control):
            assert self.before is not None
            x += ratio * (x - system.pack(self.before.u, self.before.H))
        elif not points.linear:
            system = CellSystem(self.backend, control.at(now.H, now.stress))
            lift = partial(system.lift, x, control)
        try:
            x, report = self._newton.solve(system, x, lift, self.scale, extrapolated=bool(ratio))
        except BaseException:
            points.revert()
            self.before = None
            raise
        points.commit()
        self.before, self.now = now, Equilibrium(time, control, *system.unpack(x), system.stress)
        self.scale, self.is_solved = max(self.scale, *report.residuals[: 2 if lift else 1]), True
        return report

    def _continuation(self, control: Control) -> float:
        """Return the step's length over the last one's if it goes on the same way, and else 0."""
        if self.before is None or (control.stressed != self.now.control.stressed).any():
            return 0.0
        start, middle = (control.at(s.H, s.stress).values for s in (self.before, self.now))
        last, coming = middle - start, control.values - self.now.control.values
        ratios = []
        # Strains and stresses have different units, so each kind is compared by itself.
        for kind in (control.stressed, ~control.stressed):
            a, b = last[kind], coming[kind]
            if b.any():
                if a @ b <= 0.95 * np.linalg.norm(a) * np.linalg.norm(b):
                    return 0.0
                ratios.append(a @ b / (a @ a))
        return float(min(ratios)) if ratios and max(ratios) <= 2.5 else 0.0

    def tangent_columns(self, directions: Floats, check: bool = False) -> Floats:
        """Return the change in the mean stress for each of ``directions`` of H, ``(k, m)``.

        With ``check``, each solution is searched for evidence of discretisation error.
        """
        backend, now = self.backend, self.now
        points, rest = backend.points, Control.undeformed(backend.points.layout)
        points.replay = True
        try:
            backend.residual(now.u, now.H)
        finally:
            points.replay = False
            points.revert()
        backend.linearize()
        columns = []
        for number, direction in enumerate(directions, 1):
            log.info(
                "Unit load %d of %d",
                number,
                len(directions),
                extra={"progress": (number - 1, len(directions))},
            )
            control = Control(points.layout, rest.stressed, direction.reshape(rest.values.shape))
            system = CellSystem(backend, control, linearized=True)
            x, _ = self._newton.solve(system, system.pack(np.zeros(backend.size), direction))
            if check:
                backend.locate(*system.unpack(x))
                backend.accuracy.of_unit_load(points, linear_solution(points, backend.sample))
            columns.append(points.layout.restrict(system.stress))
        return np.array(columns)
