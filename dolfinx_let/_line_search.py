"""The line search rule, shared by the laminate's local iteration and the global one.

A step is judged by the slope of the energy along it, residual · step, which needs no energy and
so works for any material.
"""


def acceptable(first_slope: float, slope: float) -> bool:
    """Return whether a step ends before the minimum or not far past it. NaN is a failed step."""
    return slope <= 0.5 * abs(first_slope)


def shrinkage(first_slope: float, slope: float) -> float:
    """Return the factor that takes a rejected step to about where the slope vanishes."""
    start = abs(first_slope)
    return min(max(start / (start + slope), 0.1), 0.7) if start + slope > 0 else 0.5
