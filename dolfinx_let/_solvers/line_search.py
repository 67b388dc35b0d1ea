"""The line search of the global Newton iteration."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._errors import ConvergenceError
from dolfinx_let._line_search import acceptable, shrinkage
from dolfinx_let._solvers.stopping import Residual

_MAX_SHORTENINGS = 8

# From this many trials on, a step that is too short will do. After twice as many the search ends.
_ENOUGH_TRIALS = 12


class _Bracket:
    """The lengths that were too short and too long, for an energy with the given first slope.

    Where plastic points unload, the slope is nearly constant and then rises steeply. A step has to
    end past that kink, or the next tangent would be the same again.
    """

    def __init__(self, first_slope: float) -> None:
        self._first_slope, self._short = first_slope, 0.0
        self._long: list[tuple[float, float]] = []

    def is_short(self, slope: float) -> bool:
        """Return whether the energy still falls steeply, and is known to rise farther on."""
        return bool(self._long) and self._long[-1][1] > 0 and slope < 0.5 * self._first_slope

    @property
    def exhausted(self) -> bool:
        """Whether every length was too long, and shorter ones are not worth trying."""
        return not self._short and len(self._long) >= _MAX_SHORTENINGS

    def next_length(self, length: float, slope: float) -> float:
        """Record a rejected length with its slope, which is NaN if a material failed there."""
        if self._first_slope < 0 and slope < 0:
            self._short = length
        else:
            self._long.append((length, slope))
        if not self._short:
            return length * (shrinkage(self._first_slope, slope) if self._first_slope < 0 else 0.5)
        (far, far_slope), (near, near_slope) = (self._long * 2)[-2:]
        if far_slope > near_slope:
            root = near - near_slope * (far - near) / (far_slope - near_slope)
            if root > self._short:
                return root
        return float(np.sqrt(self._short * near))


def line_search(
    comm: MPI.Comm,
    evaluate: Callable[[Floats], Residual],
    x: Floats,
    step: Floats,
    start: Residual,
    descends: bool,
    rescue: Callable[[Floats, Residual], tuple[Floats, Residual] | None] | None = None,
) -> tuple[Floats, Residual, float]:
    """Return the next iterate, at which ``evaluate`` was called last, its residual and its length.

    A step that leads to a saddle of the energy, and so not ``descends``, is judged by the residual
    alone. If the full step is rejected, ``rescue`` may go on from it to a better iterate.
    """

    def dot(a: Floats, b: Floats) -> float:
        return comm.allreduce(float(a @ b))

    first_slope = dot(start.values, step) if descends else 0.0
    bracket, before, length = _Bracket(first_slope), dot(start.values, start.values), 1.0
    reason = "the line search found no better state"
    for trials in range(2 * _ENOUGH_TRIALS):
        trial = x + length * step
        try:
            residual = evaluate(trial)
        except ConvergenceError as error:
            reason, slope = str(error), np.nan
        else:
            slope = dot(residual.values, step)
            smaller = dot(residual.values, residual.values) < (1 - 0.5 * length) ** 2 * before
            lower = first_slope < 0 and acceptable(first_slope, slope)
            if smaller or (lower and (trials >= _ENOUGH_TRIALS or not bracket.is_short(slope))):
                return trial, residual, length
            if rescue is not None and not trials and (better := rescue(trial, residual)):
                return *better, length
        length = bracket.next_length(length, slope)
        if bracket.exhausted:
            break
    raise ConvergenceError(reason)
