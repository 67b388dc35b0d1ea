"""The search for all of a laminate's jump vectors, point by point, compiled.

A laminate is a binary tree of *parts*: first its nodes, from the root down, then its phases, and
last a vacuum. A node has two ``children``, a fraction η of the second, a normal N and a jump vector
c. The children's gradients are H − η c ⊗ N and H + (1 − η) c ⊗ N, and R = (P₂ − P₁)N must vanish. A
node whose first child is the vacuum is a free surface: its second child has H + c ⊗ N, and all the
volume.

A gradient or a stress is ``(rows, 3)`` and a tangent ``(3 rows, 3 rows)``, with three rows in
mechanics and one in conduction.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from dolfinx_let import _line_search
from dolfinx_let._arrays import EPS, Floats, Indices, Mask
from dolfinx_let._kernels.compiled import helper, inlined, kernel
from dolfinx_let._materials.kinematics import deformation

# The rows of each node's ``search``. It tries c = base + step, and knows the slope of the energy by
# c at the base, unless that is still NaN.
BASE, STEP, SLOPE = range(3)

# A step goes at most this share of the way to det F = 0.
_SAFETY = 0.9

# A step is at most this many times the size of c and of the mean gradient. A perfectly plastic
# sliver has almost no stiffness, and Newton's step is then far too long.
REACH = 30

# Within this many times round-off, slopes cannot judge a step, and Newton's is taken as it is.
_CLOSE = 1000

_acceptable, _shrinkage = helper(_line_search.acceptable), helper(_line_search.shrinkage)


@helper
def _dot(a: Floats, b: Floats, n: int) -> float:
    """Return the product of two vectors of one or three entries."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] if n == 3 else a[0] * b[0]


@inlined
def _invert_acoustic(
    T1: Floats, T2: Floats, a1: float, a2: float, N: Floats, free: int, B: Floats, rows: int
) -> None:
    """Set B to the inverse of ∂R/∂c = N·(a₂ T₂ − a₁ T₁)·N.

    Only the first ``free`` components of c are unknown; the rest of B is zero.
    """
    size, n0, n1, n2 = 0.0, N[0], N[1], N[2]
    for i in range(rows):
        for k in range(rows):
            value = 0.0
            for j in range(3):
                a, b = 3 * i + j, 3 * k
                one = T1[a, b] * n0 + T1[a, b + 1] * n1 + T1[a, b + 2] * n2
                two = T2[a, b] * n0 + T2[a, b + 1] * n1 + T2[a, b + 2] * n2
                value += (a2 * two - a1 * one) * N[j]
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


@inlined
def _condense(
    T1: Floats,
    T2: Floats,
    eta: float,
    factor: float,
    N: Floats,
    B: Floats,
    left: Floats,
    solved: Floats,
    T: Floats,
    rows: int,
) -> None:
    """Set T = ⟨T⟩ − left·solved, with left = ∂⟨P⟩/∂c = factor ⟦T⟧·N and solved = B (N·⟦T⟧)."""
    m = 3 * rows
    for a in range(m):
        for i in range(rows):
            column = row = 0.0
            for j in range(3):
                column += (T2[a, 3 * i + j] - T1[a, 3 * i + j]) * N[j]
                row += (T2[3 * i + j, a] - T1[3 * i + j, a]) * N[j]
            left[i, a], T[i, a] = factor * column, row
        for i in range(rows):
            solved[i, a] = _dot(B[i], T[:, a], rows)
    for a in range(m):
        # In local numbers, since the compiler must assume that T overlaps the other arrays.
        l0, l1, l2 = (left[0, a], left[1, a], left[2, a]) if rows == 3 else (left[0, a], 0.0, 0.0)
        for b in range(m):
            value = (1 - eta) * T1[a, b] + eta * T2[a, b] - l0 * solved[0, b]
            T[a, b] = value - l1 * solved[1, b] - l2 * solved[2, b] if rows == 3 else value


@helper
def _move(search: Floats, valid: bool, slope: Floats, newton: Floats, H: Floats, rows: int) -> bool:
    """Accept the step and aim for the next, or shorten it. Return whether the search goes on."""
    before = after = ascent = size = length = 0.0
    for node in range(len(search)):
        before += _dot(search[node, SLOPE], search[node, STEP], rows)
        after += _dot(slope[node], search[node, STEP], rows) if valid else np.nan
    if not (valid and (np.isnan(before) or _acceptable(before, after))):
        factor, moves = 0.0 if np.isnan(before) else _shrinkage(before, after), False
        for node in range(len(search)):
            for i in range(rows):
                moves |= search[node, STEP, i] != 0
                search[node, STEP, i] *= factor
        return valid or moves
    for i in range(rows):
        size += _dot(H[i], H[i], 3)
    for node in range(len(search)):
        for i in range(rows):
            search[node, BASE, i] += search[node, STEP, i]
            size += search[node, BASE, i] ** 2
            length += newton[node, i] ** 2
            ascent += newton[node, i] * slope[node, i]
    factor = REACH * np.sqrt(size / length) if length > REACH**2 * size > 0 else 1.0
    for node in range(len(search)):
        for i in range(rows):
            # Where the energy is concave along Newton's step, its minimum lies the other way.
            search[node, STEP, i] = (-factor if ascent > 0 else factor) * newton[node, i]
            search[node, SLOPE, i] = slope[node, i]
    return True


@inlined
def _distribute(
    children: Indices, vacuum: int, eta: Floats, normal: Floats, c: Floats, G: Floats, rows: int
) -> None:
    """Set the gradients ``G`` of all parts from that of the root, for the jump vectors ``c``."""
    for node in range(len(children)):
        one, two = children[node, 0], children[node, 1]
        a1, a2 = (0.0, 1.0) if one == vacuum else (-eta[node], 1 - eta[node])
        for i in range(rows):
            for j in range(3):
                jump = c[node, i] * normal[node, j]
                G[one, i, j], G[two, i, j] = G[node, i, j] + a1 * jump, G[node, i, j] + a2 * jump


@inlined
def _tangent_of(part: int, nodes: int, k: int, where: Indices, tangents: Any, T: Floats) -> Floats:
    """Return a phase's tangent at the point ``k``, or else the part's row of ``T``."""
    if nodes <= part < nodes + len(where) and where[part - nodes, k] >= 0:
        return tangents[min(part - nodes, 2)][where[part - nodes, k]]
    return T[part]


def workspace(nodes: int, phases: int, rows: int) -> tuple[Any, Any]:
    """Return the arrays that each kernel works in. Kernels that allocate nothing run faster."""
    parts, m = nodes + phases + 1, 3 * rows
    of_parts = (
        *np.zeros((3, parts, rows, 3)),
        np.zeros(parts),
        np.ones(parts),
        np.zeros((parts, m, m)),
    )
    of_nodes = *np.zeros((2, nodes, rows)), np.zeros(nodes, np.int64), np.zeros((nodes, rows, m))
    of_one = np.zeros((rows, m)), np.zeros((rows, rows)), np.zeros(rows)
    return (*np.zeros((2, parts, rows, 3)), *np.zeros((2, 3, 3))), (of_parts, of_nodes, of_one)


@cache
def search_kernels(rows: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the two halves of an iteration, between which the phases are evaluated.

    Both take the ``points`` that are still searching, the ``children`` of the nodes, and for all
    points ``given``: the mean gradient, η, N and the search.
    """

    def propose(
        points: Indices, children: Indices, given: Any, guarded: Mask, result: Floats, work: Any
    ) -> None:
        """Set the phases' gradients for the next c, ``(phases, points, rows, 3)``.

        The step is shortened so that det F stays positive in the ``guarded`` phases of each point.
        """
        H, eta, normal, search = given
        nodes, count = len(children), guarded.shape[1]
        base, change, F, inverse = work
        for k, p in enumerate(points):
            for i in range(rows):
                for j in range(3):
                    base[0, i, j] = H[p, i, j]
            _distribute(children, nodes + count, eta[p], normal[p], search[p, :, BASE], base, rows)
            _distribute(
                children, nodes + count, eta[p], normal[p], search[p, :, STEP], change, rows
            )
            used = _SAFETY
            for phase in range(count):
                # For a change of rank one, det F falls exactly by the share −F⁻ᵀ : ΔF.
                if (
                    rows == 3
                    and guarded[p, phase]
                    and deformation(base[nodes + phase], F, inverse) > 0
                ):
                    share = 0.0
                    for i in range(rows):
                        share -= _dot(inverse[i], change[nodes + phase, i], 3)
                    # In a hierarchy the guess is far from rank one, so its own det F decides.
                    if np.isnan(search[p, 0, SLOPE, 0]):
                        for i in range(rows):
                            for j in range(3):
                                end = base[nodes + phase, i, j] + change[nodes + phase, i, j]
                                result[phase, k, i, j] = end
                        share *= deformation(result[phase, k], F, inverse) <= 1 - _SAFETY
                    used = max(used, share)
            for i in range(rows):
                for node in range(nodes):
                    search[p, node, STEP, i] *= _SAFETY / used
                for phase in range(count):
                    for j in range(3):
                        step = _SAFETY / used * change[nodes + phase, i, j]
                        result[phase, k, i, j] = base[nodes + phase, i, j] + step

    def judge(
        points: Indices,
        children: Indices,
        given: Any,
        phases: Any,
        rules: Any,
        result: Any,
        work: Any,
    ) -> int:
        """Finish the points where each R is round-off. Move the others on, and list them first.

        ``phases`` holds their gradients and stresses, ``(phases, points, rows, 3)``; the tangents
        of the first, of the second and of the rest; the row there of each phase at each point, or
        −1 where it is absent; and whether each point is valid. ``rules`` are the unknown components
        of each c; what the laws add to a gradient, 1 or 0; and whether they are linear, so that one
        step is exact. Returns how many points are left.
        """
        H, eta, normal, search = given
        gradients, stresses, tangents, where, valid = phases
        unknown, offset, exact = rules
        stress, tangent, jump, converged = result
        nodes, count, m, remaining = len(children), len(gradients), 3 * rows, 0
        vacuum = nodes + count
        # For each part: its mean stress, and the stress after Newton's step inside it.
        P, relaxed, change, noise, share, T = work[0]
        slope, newton, free, solved = work[1]
        left, B, R = work[2]
        for k, p in enumerate(points):
            for phase in range(count):
                part = nodes + phase
                source = _tangent_of(part, nodes, k, where, tangents, T)
                own, mean = gradients[phase, k], stresses[phase, k]
                noise[part] = _round_off(H[p], own, mean, source, offset, rows)
                for i in range(rows):
                    for j in range(3):
                        P[part, i, j] = relaxed[part, i, j] = mean[i, j]
            for node in range(nodes):
                one, two = children[node, 0], children[node, 1]
                e = 1.0 if one == vacuum else eta[p, node]
                share[one], share[two] = (1 - e) * share[node], e * share[node]
                layered = share[two] > 0 and (one == vacuum or share[one] > 0)
                free[node] = unknown[node] if layered else 0

            done = close = valid[k]
            for node in range(nodes - 1, -1, -1):
                one, two, N = children[node, 0], children[node, 1], normal[p, node]
                e = 1.0 if one == vacuum else eta[p, node]
                a1, a2 = (0.0, 1.0) if one == vacuum else (-e, 1 - e)
                norm = 0.0
                for i in range(rows):
                    R[i] = _dot(P[two, i], N, 3) - _dot(P[one, i], N, 3) if i < free[node] else 0.0
                    norm += abs(R[i])
                settled = exact or norm <= noise[one] + noise[two]
                done &= settled
                close &= norm <= _CLOSE * (noise[one] + noise[two])
                noise[node] = (1 - e) * noise[one] + e * noise[two]
                for i in range(rows):
                    # Round-off in one node must not hide the slope of a sliver in another.
                    slope[node, i] = 0.0 if settled else share[two] * a2 * R[i]
                    R[i] = _dot(relaxed[two, i], N, 3) - _dot(relaxed[one, i], N, 3)
                T1 = _tangent_of(one, nodes, k, where, tangents, T)
                T2 = _tangent_of(two, nodes, k, where, tangents, T)
                _invert_acoustic(T1, T2, a1, a2, N, free[node], B, rows)
                for i in range(rows):
                    newton[node, i] = -_dot(B[i], R, rows)
                if node or done:
                    out = T[node] if node else tangent[p]
                    _condense(T1, T2, e, e * a2, N, B, left, solved[node], out, rows)
                    for i in range(rows):
                        for j in range(3):
                            P[node, i, j] = (1 - e) * P[one, i, j] + e * P[two, i, j]
                            value = (1 - e) * relaxed[one, i, j] + e * relaxed[two, i, j]
                            relaxed[node, i, j] = value + _dot(
                                left[:, 3 * i + j], newton[node], rows
                            )

            for node in range(nodes * close):
                for i in range(rows):
                    slope[node, i] = 0.0
            # Each inner node also answers the change in its own mean gradient.
            for node in range(1, nodes):
                _distribute(children[:node], vacuum, eta[p], normal[p], newton, change, rows)
                for i in range(rows):
                    for a in range(m):
                        newton[node, i] -= solved[node, i, a] * change[node, a // 3, a % 3]
            if done:
                converged[p] = True
                for i in range(rows):
                    for node in range(nodes):
                        c = search[p, node, BASE, i] + search[p, node, STEP, i]
                        jump[p, node, i] = c + exact * newton[node, i]
                    for j in range(3):
                        stress[p, i, j] = relaxed[0, i, j]
            elif _move(search[p], valid[k], slope, newton, H[p], rows):
                points[remaining] = p
                remaining += 1
        return remaining

    return kernel(propose, rows, allocates=False), kernel(judge, rows, allocates=False)
