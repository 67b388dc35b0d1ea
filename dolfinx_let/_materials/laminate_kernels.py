"""The search for a simple laminate's jump vector c, point by point, compiled.

A gradient or a stress is ``(n, rows, 3)`` and a tangent ``(n, 3 rows, 3 rows)``, with three rows in
mechanics and one in conduction. A phase whose points share one tangent passes it once.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from dolfinx_let import _line_search
from dolfinx_let._arrays import EPS, Floats, Indices, Mask
from dolfinx_let._kernels.compiled import helper, inlined, kernel
from dolfinx_let._materials.kinematics import deformation

# The rows of each point's ``search``. It tries c = base + step, and knows R = (P₂ − P₁)N at the
# base, unless that is still NaN. Where det F must stay positive, "pulled" is F⁻ᵀN, and else zero.
BASE, STEP, RESIDUAL, PULLED = range(4)

# A step goes at most this share of the way to det F = 0.
_SAFETY = 0.9

# A step is at most this many times the size of c and of the mean gradient.
REACH = 30

_acceptable, _shrinkage = helper(_line_search.acceptable), helper(_line_search.shrinkage)


@kernel
def guard_volumes(H: Floats, normal: Floats, search: Floats) -> Mask:
    """Set F⁻ᵀN, and return whether each det F is positive."""
    positive, F, G = np.empty(len(H), np.bool_), np.empty((3, 3)), np.empty((3, 3))
    for p in range(len(H)):
        positive[p] = deformation(H[p], F, G) > 0
        for i in range(3):
            search[p, PULLED, i] = _dot(G[i], normal[p], 3)
    return positive


@helper
def _dot(a: Floats, b: Floats, n: int) -> float:
    """Return the product of two vectors of one or three entries."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] if n == 3 else a[0] * b[0]


@inlined
def _invert_acoustic(
    T1: Floats, T2: Floats, eta: float, N: Floats, free: int, B: Floats, rows: int
) -> None:
    """Set B to the inverse of ∂R/∂c = N·(η T₁ + (1 − η) T₂)·N.

    Only the first ``free`` components of c are unknown; the rest of B is zero.
    """
    size = 0.0
    for i in range(rows):
        for k in range(rows):
            value = 0.0
            for j in range(3):
                for m in range(3):
                    a, b = 3 * i + j, 3 * k + m
                    value += (eta * T1[a, b] + (1 - eta) * T2[a, b]) * (N[j] * N[m])
            B[i, k] = value if max(i, k) < free else 0.0
        size += abs(B[i, i])
    for i in range(rows):
        if i < free:
            # Two perfectly plastic phases can slide freely, which leaves a pivot of round-off.
            if abs(B[i, i]) <= 1e-14 * size:
                B[i, i] = 1e-14 * size if size > 0 else 1.0
            pivot = 1 / B[i, i]
            B[i, i] = 1
            for k in range(rows):
                B[i, k] *= pivot
            for j in range(rows):
                if j != i:
                    factor = B[j, i]
                    B[j, i] = 0
                    for k in range(rows):
                        B[j, k] -= factor * B[i, k]


@helper
def _round_off(H: Floats, own: Floats, P: Floats, T: Floats, offset: float, rows: int) -> float:
    """Return one phase's share of the R that counts as zero."""
    stress, stiffness, strain = 0.0, 0.0, offset
    for i in range(rows):
        for j in range(3):
            stress += abs(P[i, j])
            stiffness = max(stiffness, abs(T[3 * i + j, 3 * i + j]))
            strain += abs(own[i, j]) + abs(H[i, j])
    return 1e-11 * stress + 32 * EPS * stiffness * strain


@helper
def _move(search: Floats, valid: bool, R: Floats, newton: Floats, rows: int) -> bool:
    """Accept the step and aim for the next, or shorten it. Return whether the search goes on."""
    base, step, residual = search[BASE], search[STEP], search[RESIDUAL]
    before, after = _dot(residual, step, rows), _dot(R, step, rows) if valid else np.nan
    if valid and (np.isnan(before) or _acceptable(before, after)):
        # Where the energy is concave along Newton's step, its minimum lies the other way.
        sense = -1 if _dot(newton, R, rows) > 0 else 1
        for i in range(rows):
            base[i], step[i], residual[i] = base[i] + step[i], sense * newton[i], R[i]
        return True
    factor, moves = _shrinkage(before, after), False
    for i in range(rows):
        step[i] *= factor
        moves |= step[i] != 0
    return valid or moves


@helper
def _limit_step(search: Floats, H: Floats, rows: int) -> None:
    """Keep the step in proportion to the strains.

    A perfectly plastic sliver has almost no stiffness, and Newton's step is then far too long.
    """
    base, step, strain = search[BASE], search[STEP], 0.0
    for i in range(rows):
        strain += _dot(H[i], H[i], 3)
    size, length = REACH**2 * (_dot(base, base, rows) + strain), _dot(step, step, rows)
    if length > size > 0:
        for i in range(rows):
            step[i] *= np.sqrt(size / length)


@inlined
def _condense(
    T1: Floats, T2: Floats, eta: float, N: Floats, B: Floats, work: Floats, T: Floats, rows: int
) -> None:
    """Set T = ⟨T⟩ − η(1 − η) (⟦T⟧·N) B (N·⟦T⟧). The first ``work`` is left as η(1 − η) ⟦T⟧·N."""
    left, right, solved, m = work[0], work[1], work[2], 3 * rows
    for a in range(m):
        for i in range(rows):
            column = row = 0.0
            for j in range(3):
                column += (T2[a, 3 * i + j] - T1[a, 3 * i + j]) * N[j]
                row += (T2[3 * i + j, a] - T1[3 * i + j, a]) * N[j]
            left[i, a], right[i, a] = eta * (1 - eta) * column, row
        for i in range(rows):
            solved[i, a] = _dot(B[i], right[:, a], rows)
    for a in range(m):
        for b in range(m):
            T[a, b] = (1 - eta) * T1[a, b] + eta * T2[a, b] - _dot(left[:, a], solved[:, b], rows)


@cache
def search_kernels(rows: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the two halves of an iteration, between which the phases are evaluated.

    Both take the ``points`` that are still searching, and for all points ``given``: the mean
    gradient, η, N and the search. The phases' arrays have one row for each of ``points``.
    """

    def propose(points: Indices, given: Any, H1: Floats, H2: Floats) -> None:
        """Set the phases' gradients for the next c."""
        H, eta, normal, search = given
        for k, p in enumerate(points):
            base, step, pulled, e = search[p, BASE], search[p, STEP], search[p, PULLED], eta[p]
            # With β = N·F⁻¹c, det F₁ = J (1 − ηβ) and det F₂ = J (1 + (1 − η)β).
            beta, change = _dot(pulled, base, rows), _dot(pulled, step, rows)
            used = max(e * change / (1 - e * beta), (e - 1) * change / (1 + (1 - e) * beta))
            for i in range(rows):
                if used > _SAFETY:
                    step[i] *= _SAFETY / used
                for j in range(3):
                    jump = (base[i] + step[i]) * normal[p, j]
                    H1[k, i, j], H2[k, i, j] = H[p, i, j] - e * jump, H[p, i, j] + (1 - e) * jump

    def judge(
        points: Indices, given: Any, phases: Any, valid: Mask, rules: Any, result: Any, work: Floats
    ) -> int:
        """Finish the points where R is round-off, move the others on, and list those in ``points``.

        ``rules`` are the number of unknown components of c; what the materials add to a gradient, 1
        or 0; and whether the phases are linear, so that one step is exact. Returns how many points
        are left.
        """
        H, eta, normal, search = given
        H1, H2, P1, P2, T1, T2 = phases
        free, offset, exact = rules
        stress, tangent, jump, converged = result
        B, R, newton, left = work[3], work[4, 0], work[4, 1], 0
        for k, p in enumerate(points):
            A1, A2, N, e = T1[min(k, len(T1) - 1)], T2[min(k, len(T2) - 1)], normal[p], eta[p]
            norm = 0.0
            for i in range(rows):
                R[i] = _dot(P2[k, i], N, 3) - _dot(P1[k, i], N, 3) if i < free else 0.0
                norm += abs(R[i])
            _invert_acoustic(A1, A2, e, N, free, B, rows)
            for i in range(rows):
                newton[i] = -_dot(B[i], R, rows)
            noise = _round_off(H[p], H1[k], P1[k], A1, offset, rows)
            noise += _round_off(H[p], H2[k], P2[k], A2, offset, rows)
            if valid[k] and (exact or norm <= noise):
                converged[p] = True
                _condense(A1, A2, e, N, B, work, tangent[p], rows)
                for i in range(rows):
                    jump[p, i] = search[p, BASE, i] + search[p, STEP, i] + exact * newton[i]
                    for j in range(3):
                        relaxed = _dot(work[0, :, 3 * i + j], newton, rows)
                        stress[p, i, j] = (1 - e) * P1[k, i, j] + e * P2[k, i, j] + relaxed
            elif _move(search[p], valid[k], R, newton, rows):
                _limit_step(search[p], H[p], rows)
                points[left] = p
                left += 1
        return left

    return kernel(propose, rows, allocates=False), kernel(judge, rows, allocates=False)
