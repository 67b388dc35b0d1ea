"""The line search rule, shared by the laminate's local iteration and the global one.

A step is judged by the slope of the energy along it, residual · step, which needs no energy and
so works for any material.
"""

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_let._arrays import Floats, Mask


def acceptable(first_slope: ArrayLike, slope: ArrayLike) -> Mask:
    """Return whether a step ends before the minimum or not far past it. NaN is a failed step."""
    return np.less_equal(slope, 0.5 * np.abs(first_slope))


def shrinkage(first_slope: ArrayLike, slope: ArrayLike) -> Floats:
    """Return the factor that takes a rejected step to about where the slope vanishes."""
    start = np.abs(first_slope)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.clip(np.nan_to_num(start / (start + slope), nan=0.5), 0.1, 0.7)
