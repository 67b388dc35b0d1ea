"""The finite-strain J2 plasticity of the paper's Box 1, as a return in principal stretches.

The exponential map keeps bₑ coaxial with its trial value b*. With sᵢ = bᵢ − mean(b) and
κ = 3μ Δγ / q, the seven equations of Box 1 become four:

    ln bᵢ − ln b*ᵢ + κ sᵢ = 0,        q − σy(γₙ + Δγ) = 0,        where q = μ √(3/2) |s|.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dolfinx_let._arrays import EPS, Floats, Mask
from dolfinx_let._kernels.compiled import dense, helper, kernel
from dolfinx_let._materials.constants import Arguments, free_strains, side_by_side
from dolfinx_let._materials.kinematics import deformation
from dolfinx_let._materials.law import Constants, Law
from dolfinx_let._materials.laws.hardening import (
    Hardening,
    Plastic,
    flow_stress,
    hardening_curve,
    radial_return,
)
from dolfinx_let._materials.laws.neo_hookean import elastic_energy, elastic_point, lame_constants
from dolfinx_let._materials.protocol import FINITE_STRAIN, Response, State


@helper
def _diagonalize(b: Floats, axes: Floats) -> None:
    """Rotate the symmetric ``b`` to diagonal form by Jacobi's method; ``axes`` gets its rows."""
    for i in range(3):
        for j in range(3):
            axes[i, j] = 1.0 if i == j else 0.0
    small = EPS / 8 * (b[0, 0] + b[1, 1] + b[2, 2])
    for _ in range(20):
        if max(abs(b[0, 1]), abs(b[0, 2]), abs(b[1, 2])) <= small:
            break
        for r in range(3):
            p, q = (r + 1) % 3, (r + 2) % 3
            off, half = b[p, q], (b[q, q] - b[p, p]) / 2
            if abs(off) > small:
                if abs(off) < 1e-6 * abs(half):
                    t, c = off / (2 * half), 1 - off * off / (8 * half * half)
                else:
                    t = off / (half + np.copysign(np.sqrt(half * half + off * off), half))
                    c = 1 / np.sqrt(1 + t * t)
                s = t * c
                b[p, p] -= t * off
                b[q, q] += t * off
                b[p, q] = b[q, p] = 0
                b[r, p], b[r, q] = c * b[r, p] - s * b[r, q], s * b[r, p] + c * b[r, q]
                b[p, r], b[q, r] = b[r, p], b[r, q]
                for k in range(3):
                    first, second = axes[p, k], axes[q, k]
                    axes[p, k], axes[q, k] = c * first - s * second, s * first + c * second


@helper
def _return_map(
    trial: Floats, gamma: float, mu: float, curve: Hardening, b: Floats, D: Floats, work: Floats
) -> tuple[float, float]:
    """Set the principal values ``b`` and D = ∂ ln b / ∂ ln b*. Return κ and Δγ, NaN on failure."""
    x, target, s, row = work[0], work[1], work[2], work[3]
    for i in range(3):
        target[i] = np.log(trial[i, i])
    # The first guess is the radial return of the logarithmic strain.
    middle = (target[0] + target[1] + target[2]) / 3
    modulus, square = mu * np.exp(middle), 0.0
    for i in range(3):
        square += (target[i] - middle) ** 2
    q = modulus * np.sqrt(1.5 * square)
    step = max(radial_return(curve, gamma, q, 3 * modulus), 0.0)
    ratio = 1 - 3 * modulus * step / q
    kappa = 3 * mu * step / (ratio * q)
    for i in range(3):
        x[i] = middle + ratio * (target[i] - middle)
        b[i] = np.exp(x[i])

    done = False
    for _ in range(50):
        mean, square, total = (b[0] + b[1] + b[2]) / 3, 0.0, 0.0
        for i in range(3):
            s[i] = b[i] - mean
            square += s[i] ** 2
            row[i] = 1 / (1 + kappa * b[i])
            total += row[i]
        q = mu * np.sqrt(1.5 * square)
        step = kappa * q / (3 * mu)
        stress, slope = flow_stress(curve, gamma + step)
        # The first three equations have the Jacobian diag(1 + κb) − κ/3 1 ⊗ b. Invert it, and
        # eliminate κ with the fourth: dκ = (q − σy + g·dx) 3μ / (H q).
        for i in range(3):
            for j in range(3):
                D[i, j] = row[i] * ((1.0 if i == j else 0.0) + (1 - row[j]) / total)
        factor, pivot = (q - slope * step) / square, slope * q / (3 * mu)
        column = work[4]
        for i in range(3):
            column[i] = D[i, 0] * s[0] + D[i, 1] * s[1] + D[i, 2] * s[2]
            row[i] = factor * (
                s[0] * b[0] * D[0, i] + s[1] * b[1] * D[1, i] + s[2] * b[2] * D[2, i]
            )
            pivot += row[i] * s[i]
        if done:
            for i in range(3):
                for j in range(3):
                    D[i, j] -= column[i] * row[j] / pivot
            return kappa, step

        r0, r1, r2 = (
            x[0] - target[0] + kappa * s[0],
            x[1] - target[1] + kappa * s[1],
            x[2] - target[2] + kappa * s[2],
        )
        change = (q - stress - row[0] * r0 - row[1] * r1 - row[2] * r2) / pivot
        change = max(change, -0.5 * kappa - 0.1 / mean)
        kappa += change
        largest = 0.0
        for i in range(3):
            dx = -(D[i, 0] * r0 + D[i, 1] * r1 + D[i, 2] * r2) - column[i] * change
            x[i] += dx
            b[i] *= np.exp(dx) if abs(dx) > 1e-4 else 1 + dx * (1 + dx / 2 * (1 + dx / 3))
            largest = max(largest, abs(dx) + abs(change * s[i]) / (1 + kappa * mean))
        # The next correction would be the square of this one, which is round-off.
        done = largest * mean <= 1e-8 * np.sqrt(square) + 8 * EPS * mean
    return np.nan, np.nan


@kernel
def _update(
    H: Floats, metric: Floats, gamma: Floats, table: Floats
) -> tuple[Floats, Floats, Floats, Floats, Mask]:
    n = len(H)
    P, A, valid = np.empty((n, 3, 3)), np.empty((n, 3, 3, 3, 3)), np.empty(n, np.bool_)
    new_metric, new_gamma = metric.copy(), gamma.copy()
    F, G, trial, D = np.empty((3, 3)), np.empty((3, 3)), np.empty((3, 3)), np.empty((3, 3))
    axes, pulled, same = np.empty((3, 3)), np.empty((3, 3)), np.empty((3, 3))
    b, tau, work = np.empty(3), np.empty(3), np.empty((5, 3))
    swapped, first, second = np.empty((3, 3)), np.empty((3, 3, 3, 3)), np.empty((3, 3, 3, 3))
    for p in range(n):
        J, own = deformation(H[p], F, G), table[min(p, len(table) - 1)]
        lam, mu, curve = own[0], own[1], (own[2], own[3], own[4], own[5])
        valid[p] = J > 0
        for i in range(3):
            for j in range(3):
                C = metric[p]
                D[i, j] = F[i, 0] * C[0, j] + F[i, 1] * C[1, j] + F[i, 2] * C[2, j]
        for i in range(3):
            for j in range(3):
                trial[i, j] = D[i, 0] * F[j, 0] + D[i, 1] * F[j, 1] + D[i, 2] * F[j, 2]
        mean, square = (trial[0, 0] + trial[1, 1] + trial[2, 2]) / 3, 0.0
        for i in range(3):
            for j in range(3):
                square += (trial[i, j] - (mean if i == j else 0.0)) ** 2
        # A point that ended the last step on the yield surface starts this one as elastic.
        limit = flow_stress(curve, gamma[p])[0] * (1 + 1e-12) + 32 * EPS * mu
        if not (valid[p] and mu * np.sqrt(1.5 * square) > limit):
            elastic_point(F, G, J, metric[p], lam, mu, P[p], A[p])
            continue

        _diagonalize(trial, axes)
        kappa, step = _return_map(trial, gamma[p], mu, curve, b, D, work)
        valid[p] = step > -1e-12
        new_gamma[p] += max(step, 0.0)
        for a in range(3):
            tau[a] = mu * (b[a] - 1) + lam / 2 * (J * J - 1)
            for j in range(3):
                pulled[a, j] = axes[a, 0] * G[0, j] + axes[a, 1] * G[1, j] + axes[a, 2] * G[2, j]

        # With Eₐᵦ = nₐ ⊗ F⁻¹nᵦ, the tangent has only terms Eₐₐ ⊗ Eᵦᵦ, Eₐᵦ ⊗ Eₐᵦ and Eₐᵦ ⊗ Eᵦₐ.
        for a in range(3):
            for c in range(3):
                D[a, c] = 2 * mu * b[a] * D[a, c] + lam * J * J - (tau[a] if a == c else 0.0)
            c = (a + 1) % 3
            # (τₐ − τᵦ) / (b*ₐ − b*ᵦ), in a form that holds where the stretches coincide.
            z, growth = kappa * (b[a] - b[c]), trial[c, c] / b[c]
            if abs(z) > 1e-3:
                secant = (trial[a, a] / b[a] - growth) / z
            else:
                secant = growth * (1 + z / 2 * (1 + z / 3 * (1 + z / 4)))
            theta = mu / (growth + kappa * b[a] * secant)
            same[a, c], same[c, a] = theta * trial[c, c], theta * trial[a, a]
            swapped[a, c] = swapped[c, a] = theta * trial[a, a] - tau[a]
        # Turn its first index pair, then its second, from the principal axes to the global ones.
        for a in range(3):
            for c in range(3):
                for k in range(3):
                    for m in range(3):
                        if a == c:
                            first[a, a, k, m] = (
                                D[a, 0] * axes[0, k] * pulled[0, m]
                                + D[a, 1] * axes[1, k] * pulled[1, m]
                                + D[a, 2] * axes[2, k] * pulled[2, m]
                            )
                        else:
                            first[a, c, k, m] = (
                                same[a, c] * axes[a, k] * pulled[c, m]
                                + swapped[a, c] * axes[c, k] * pulled[a, m]
                            )
        for a in range(3):
            _combine(pulled, first[a], second[a])
        for j in range(3):
            _combine(axes, second[:, j], A[p, :, j])
        for i in range(3):
            for j in range(3):
                stress = inverse = 0.0
                for a in range(3):
                    stress += tau[a] * axes[a, i] * pulled[a, j]
                    inverse += b[a] * (pulled[a, i] * pulled[a, j])
                P[p, i, j], new_metric[p, i, j] = stress, inverse
    return P, A, new_metric, new_gamma, valid


@helper
def _combine(weights: Floats, terms: Floats, out: Floats) -> None:
    """Set out[j] = Σₐ weights[a, j] terms[a], for 3×3 terms."""
    for k in range(3):
        for m in range(3):
            t0, t1, t2 = terms[0, k, m], terms[1, k, m], terms[2, k, m]
            for j in range(3):
                out[j, k, m] = weights[0, j] * t0 + weights[1, j] * t1 + weights[2, j] * t2


class _FiniteJ2Law(Law):
    """Its "table" holds λ, μ and the hardening curve."""

    def initial_state(self, n: int) -> State:
        identity = np.tile(np.eye(3), (n, 1, 1))
        return {"plastic_strain": np.zeros(n), "inverse_plastic_metric": identity}

    def update(self, H: Floats, state: State, dt: float, constants: Constants) -> Response:
        old = state["inverse_plastic_metric"], state["plastic_strain"]
        P, A, metric, gamma, valid = _update(*map(dense, (H, *old, constants["table"])))
        return Response(P, A, {"plastic_strain": gamma, "inverse_plastic_metric": metric}, valid)

    def energy(self, H: Floats, state: State, constants: Constants) -> Floats:
        return elastic_energy(H, state["inverse_plastic_metric"], constants["table"])


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FiniteJ2(Plastic):
    """Von Mises plasticity at finite strain, with neo-Hookean elasticity and the exponential map.

    The yield stress, in the Kirchhoff stress, is σ₀ + H γ + (σ∞ − σ₀)(1 − exp(−δ γ)). The state
    holds ``plastic_strain``, the accumulated γ, and ``inverse_plastic_metric``, Cₚ⁻¹.

    Attributes:
        E: Young's modulus.
        nu: Poisson's ratio, not negative.
        yield_stress: The initial yield stress σ₀.
        hardening: The linear hardening modulus H.
        saturation_stress: σ∞, for saturating hardening.
        saturation_rate: δ, for saturating hardening.
        eigenstrain: As for ``LinearElastic``.
        expansion: As for ``LinearElastic``.
    """

    kinematics: ClassVar[str] = FINITE_STRAIN
    _law: ClassVar[Law] = _FiniteJ2Law("FiniteJ2", FINITE_STRAIN, isotropic=True)

    @staticmethod
    def _derive(given: Arguments) -> Constants:
        table = side_by_side(*lame_constants(given), *hardening_curve(given))
        return {"table": table} | free_strains(given)
