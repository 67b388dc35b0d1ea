"""Small-strain J2 plasticity."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._kernels.compiled import dense, kernel
from dolfinx_let._materials.constants import Arguments, free_strains, scalars, side_by_side
from dolfinx_let._materials.law import Constants, Law
from dolfinx_let._materials.laws.elastic import bulk_and_shear
from dolfinx_let._materials.laws.hardening import (
    Plastic,
    flow_stress,
    hardening_curve,
    no_softening,
    radial_return,
)
from dolfinx_let._materials.protocol import SMALL_STRAIN, Response, State
from dolfinx_let._materials.tensors import isotropic_tensor

_VOLUMETRIC = isotropic_tensor(1, 0).reshape(9, 9)
_DEVIATORIC = isotropic_tensor(0, 0.5).reshape(9, 9)


@kernel
def _update(
    H: Floats, plastic: Floats, gamma: Floats, table: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    n = len(H)
    stress, tangent = np.empty((n, 9)), np.empty((n, 9, 9))
    new_plastic, new_gamma = np.empty((n, 9)), np.empty(n)
    direction = np.empty(9)
    for p in range(n):
        own = table[min(p, len(table) - 1)]
        K, G, curve, back = own[0], own[1], (own[2], own[3], own[4], own[5]), own[6]
        volume, square = H[p, 0, 0] + H[p, 1, 1] + H[p, 2, 2], 0.0
        for i in range(3):
            for j in range(3):
                a, mean = 3 * i + j, volume / 3 if i == j else 0.0
                deviator = 2 * G * ((H[p, i, j] + H[p, j, i]) / 2 - mean - plastic[p, i, j])
                stress[p, a] = deviator + 3 * K * mean
                direction[a] = deviator - 2 / 3 * back * plastic[p, i, j]
                square += direction[a] ** 2
        trial, step, flow, shear, along = np.sqrt(1.5 * square), 0.0, 0.0, 2 * G, 0.0
        # A point that ended the last step on the yield surface starts this one as elastic.
        if trial > flow_stress(curve, gamma[p])[0] * (1 + 1e-12):
            step = radial_return(curve, gamma[p], trial, 3 * G + back)
            slope = flow_stress(curve, gamma[p] + step)[1]
            flow = 1.5 * step / trial
            shear -= 4 * G * G * flow
            along = 6 * G * G * (step / trial - 1 / (3 * G + back + slope)) / square
        new_gamma[p] = gamma[p] + step
        for a in range(9):
            stress[p, a] -= 2 * G * flow * direction[a]
            new_plastic[p, a] = plastic[p, a // 3, a % 3] + flow * direction[a]
            for b in range(9):
                elastic = K * _VOLUMETRIC[a, b] + shear * _DEVIATORIC[a, b]
                tangent[p, a, b] = elastic + along * direction[a] * direction[b]
    return stress, tangent, new_plastic, new_gamma


class _J2Law(Law):
    """Its "table" holds K, G, the hardening curve and the kinematic modulus."""

    def initial_state(self, n: int) -> State:
        return {"plastic_strain": np.zeros(n), "plastic_strain_tensor": np.zeros((n, 3, 3))}

    def update(self, H: Floats, state: State, dt: float, constants: Constants) -> Response:
        old = state["plastic_strain_tensor"], state["plastic_strain"]
        stress, tangent, plastic, gamma = _update(*map(dense, (H, *old, constants["table"])))
        new = {"plastic_strain": gamma, "plastic_strain_tensor": plastic.reshape(-1, 3, 3)}
        tangent = tangent.reshape(-1, 3, 3, 3, 3)
        return Response(stress.reshape(-1, 3, 3), tangent, new, np.isfinite(gamma))

    def energy(self, H: Floats, state: State, constants: Constants) -> Floats:
        elastic = (H + H.swapaxes(1, 2)) / 2 - state["plastic_strain_tensor"]
        (K, G), volume = constants["table"].T[:2], np.einsum("nii->n", elastic)
        return (K / 2 - G / 3) * volume**2 + G * np.einsum("nij,nij->n", elastic, elastic)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class J2(Plastic):
    """Von Mises plasticity at small strain, by radial return.

    The yield stress is σ₀ + H γ + (σ∞ − σ₀)(1 − exp(−δ γ)). The state holds ``plastic_strain``,
    the accumulated γ, and ``plastic_strain_tensor``.

    Attributes:
        E: Young's modulus.
        nu: Poisson's ratio.
        yield_stress: The initial yield stress σ₀.
        hardening: The linear hardening modulus H.
        saturation_stress: σ∞, for saturating hardening.
        saturation_rate: δ, for saturating hardening.
        kinematic_hardening: Prager's modulus C; the back stress is ⅔ C εᵖ.
        eigenstrain: As for ``LinearElastic``.
        expansion: As for ``LinearElastic``.
    """

    kinematic_hardening: Any = 0.0

    kinematics: ClassVar[str] = SMALL_STRAIN
    _law: ClassVar[Law] = _J2Law("J2", SMALL_STRAIN, isotropic=True)

    @staticmethod
    def _derive(given: Arguments) -> Constants:
        columns = *bulk_and_shear(given), *hardening_curve(given)
        back = scalars(no_softening, "kinematic_hardening", given["kinematic_hardening"])
        return {"table": side_by_side(*columns, back)} | free_strains(given)
