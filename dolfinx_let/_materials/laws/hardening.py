"""Isotropic hardening, and the parameters that both J2 laws take."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dolfinx_let._arrays import number, positive
from dolfinx_let._errors import InputError
from dolfinx_let._kernels.compiled import helper
from dolfinx_let._materials.laws.elastic import bulk_and_shear

# The initial yield stress, the linear modulus, and the size and rate of the saturating part.
Hardening = tuple[float, float, float, float]


def not_negative(name: str, value: float) -> float:
    """Return a hardening parameter as a float."""
    if number(name, value) < 0:
        raise InputError(f"{name} must not be negative, not {value}: softening has no mesh limit")
    return float(value)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plastic:
    """Isotropic elasticity, and the yield stress σ₀ + H γ + (σ∞ − σ₀)(1 − exp(−δ γ))."""

    E: float
    nu: float
    yield_stress: float
    hardening: float = 0.0
    saturation_stress: float | None = None
    saturation_rate: float | None = None

    symmetric: ClassVar[bool] = True

    def __post_init__(self) -> None:
        bulk_and_shear(self.E, self.nu)
        self._curve()

    def _curve(self) -> Hardening:
        initial = positive("yield_stress", self.yield_stress)
        linear = not_negative("hardening", self.hardening)
        if self.saturation_stress is None and self.saturation_rate is None:
            return initial, linear, 0.0, 0.0
        if self.saturation_stress is None or self.saturation_rate is None:
            raise InputError("saturating hardening needs saturation_stress and saturation_rate")
        rise = number("saturation_stress", self.saturation_stress) - initial
        rise = not_negative("saturation_stress − yield_stress", rise)
        return initial, linear, rise, positive("saturation_rate", self.saturation_rate)


@helper
def flow_stress(curve: Hardening, gamma: float) -> tuple[float, float]:
    """Return the yield stress at the accumulated plastic strain γ, and its slope."""
    initial, linear, rise, rate = curve
    remaining = rise * np.exp(-rate * gamma) if rise > 0 else 0.0
    return initial + linear * gamma + (rise - remaining), linear + rate * remaining


@helper
def radial_return(curve: Hardening, gamma: float, trial: float, modulus: float) -> float:
    """Solve trial − modulus Δγ = σy(γ + Δγ). The curve is concave, so Newton cannot overshoot."""
    step = 0.0
    for _ in range(100):
        stress, slope = flow_stress(curve, gamma + step)
        excess = trial - modulus * step - stress
        step += excess / (modulus + slope)
        if curve[2] == 0 or abs(excess) <= 1e-14 * trial:
            break
    return step
