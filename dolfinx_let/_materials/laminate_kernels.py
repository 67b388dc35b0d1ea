"""The algebra of a simple laminate at one point, compiled.

Arrays are flat: a stress is ``(n, rows, 3)`` and a tangent ``(n, 3 rows, 3 rows)``, with three rows
in mechanics and one in conduction. A phase whose points share one tangent passes it once.
"""

import numpy as np
from numba import njit

from dolfinx_let._arrays import EPS, Floats, Mask


@njit(cache=True, error_model="numpy")
def _invert_acoustic(T1: Floats, T2: Floats, eta: float, N: Floats, free: int, B: Floats) -> None:
    """Set B to the inverse of ∂R/∂c = N·(η T₁ + (1 − η) T₂)·N.

    Only the first ``free`` components of c are unknown; the rest of B is zero.
    """
    B[:] = 0
    size = 0.0
    for i in range(free):
        for k in range(free):
            for j in range(3):
                for m in range(3):
                    a, b = 3 * i + j, 3 * k + m
                    B[i, k] += (eta * T1[a, b] + (1 - eta) * T2[a, b]) * N[j] * N[m]
        size += abs(B[i, i])
    for i in range(free):
        # Two perfectly plastic phases can slide freely, which leaves a pivot of round-off.
        if abs(B[i, i]) <= 1e-14 * size:
            B[i, i] = 1e-14 * size if size > 0 else 1.0
        pivot = 1 / B[i, i]
        B[i, i] = 1
        for k in range(free):
            B[i, k] *= pivot
        for j in range(free):
            if j != i:
                factor = B[j, i]
                B[j, i] = 0
                for k in range(free):
                    B[j, k] -= factor * B[i, k]


@njit(cache=True, error_model="numpy")
def newton_step(
    H1: Floats,
    H2: Floats,
    P1: Floats,
    P2: Floats,
    T1: Floats,
    T2: Floats,
    eta: Floats,
    normal: Floats,
    free: int,
    offset: float,
) -> tuple[Floats, Floats, Mask]:
    """Return R = (P₂ − P₁)N, the step in c that removes it, and whether R is only round-off.

    ``offset`` is the size of what the materials add to a gradient: 1 at finite strain, else 0.
    """
    n, rows = P1.shape[:2]
    R, step, done = np.zeros((n, rows)), np.zeros((n, rows)), np.empty(n, np.bool_)
    B = np.empty((3, 3))
    for p in range(n):
        A1, A2, N = T1[min(p, len(T1) - 1)], T2[min(p, len(T2) - 1)], normal[p]
        stress = stiffness1 = stiffness2 = 0.0
        strain1 = strain2 = offset
        for i in range(rows):
            for j in range(3):
                stress += abs(P1[p, i, j]) + abs(P2[p, i, j])
                stiffness1 = max(stiffness1, abs(A1[3 * i + j, 3 * i + j]))
                stiffness2 = max(stiffness2, abs(A2[3 * i + j, 3 * i + j]))
                mean = abs((1 - eta[p]) * H1[p, i, j] + eta[p] * H2[p, i, j])
                strain1 += abs(H1[p, i, j]) + mean
                strain2 += abs(H2[p, i, j]) + mean
        norm = 0.0
        for i in range(free):
            for j in range(3):
                R[p, i] += (P2[p, i, j] - P1[p, i, j]) * N[j]
            norm += abs(R[p, i])
        done[p] = norm <= 1e-11 * stress + 32 * EPS * (stiffness1 * strain1 + stiffness2 * strain2)
        if done[p]:
            continue
        _invert_acoustic(A1, A2, eta[p], N, free, B)
        slope = 0.0
        for i in range(free):
            for k in range(free):
                step[p, i] -= B[i, k] * R[p, k]
            slope += step[p, i] * R[p, i]
        if slope > 0:
            # The energy is concave along this step, so its minimum lies the other way.
            for i in range(free):
                step[p, i] = -step[p, i]
    return R, step, done


@njit(cache=True, error_model="numpy")
def condense(
    P1: Floats, P2: Floats, T1: Floats, T2: Floats, eta: Floats, normal: Floats, free: int
) -> tuple[Floats, Floats, Floats]:
    """Eliminate c from the linearised laminate, which is exact for two linear phases.

    Returns:
        The mean stress and the change in c at R = 0, and the tangent
        ⟨T⟩ − η(1 − η) (⟦T⟧·N) B⁻¹ (N·⟦T⟧).
    """
    n, rows = P1.shape[:2]
    m = 3 * rows
    stress, step, tangent = np.empty((n, m)), np.zeros((n, rows)), np.empty((n, m, m))
    B, left, right, solved = np.empty((3, 3)), np.zeros((m, 3)), np.zeros((3, m)), np.zeros((3, m))
    for p in range(n):
        A1, A2, N, e = T1[min(p, len(T1) - 1)], T2[min(p, len(T2) - 1)], normal[p], eta[p]
        _invert_acoustic(A1, A2, e, N, free, B)
        for i in range(free):
            for a in range(m):
                column = row = 0.0
                for j in range(3):
                    column += (A2[a, 3 * i + j] - A1[a, 3 * i + j]) * N[j]
                    row += (A2[3 * i + j, a] - A1[3 * i + j, a]) * N[j]
                left[a, i], right[i, a] = e * (1 - e) * column, row
        for i in range(free):
            for a in range(m):
                solved[i, a] = B[i, 0] * right[0, a] + B[i, 1] * right[1, a] + B[i, 2] * right[2, a]
            for k in range(free):
                for j in range(3):
                    step[p, i] -= B[i, k] * (P2[p, k, j] - P1[p, k, j]) * N[j]
        for a in range(m):
            stress[p, a] = (1 - e) * P1[p, a // 3, a % 3] + e * P2[p, a // 3, a % 3]
            for i in range(free):
                stress[p, a] += left[a, i] * step[p, i]
            l0, l1, l2 = left[a, 0], left[a, 1], left[a, 2]
            for b in range(m):
                relaxed = l0 * solved[0, b] + l1 * solved[1, b] + l2 * solved[2, b]
                tangent[p, a, b] = (1 - e) * A1[a, b] + e * A2[a, b] - relaxed
    return stress, step, tangent


@njit(cache=True, error_model="numpy")
def volume_ratios(H: Floats, normal: Floats) -> tuple[Floats, Floats]:
    """Return J = det F and the vector F⁻ᵀN, whose product with c is β = N·F⁻¹c."""
    J, pulled, F = np.zeros(len(H)), np.zeros((len(H), 3)), np.empty((3, 3))
    for p in range(len(H)):
        for i in range(3):
            for j in range(3):
                F[i, j] = H[p, i, j] + (i == j)
        for i in range(3):
            for j in range(3):
                a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
                cofactor = F[a, c] * F[b, d] - F[a, d] * F[b, c]
                J[p] += F[i, j] * cofactor / 3
                pulled[p, i] += cofactor * normal[p, j]
        for i in range(3):
            pulled[p, i] /= J[p]
    return J, pulled
