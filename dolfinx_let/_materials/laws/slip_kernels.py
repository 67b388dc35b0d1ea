"""One step of a cubic crystal with power-law slip, by backward Euler, compiled.

Everything is in the crystal's axes, with stresses in units of C44. The inverse plastic deformation
changes by A = (I − L) / det(I − L)^⅓, with L = Σ Δγ m ⊗ n. The unknowns are the elastic Green
strain E, in Mandel's notation, and the resistance g of each slip plane:

    E = ½ (Aᵀ C* A − I),    g = G(Γ),    Δγ = γ̇₀ Δt |x|ⁿ sign x,    x = m·(C S) n / g.

C* is the trial elastic metric, S = 𝔻 : E, and Γ the accumulated slip that hardens the plane.
Newton's method first solves the same problem at small strain and with fixed resistances, which is
convex and far cheaper.
"""

from typing import Any

import numpy as np

from dolfinx_let._arrays import EPS, Floats, Indices, Mask
from dolfinx_let._kernels.compiled import helper, kernel
from dolfinx_let._kernels.small_matrices import factorize, multiply, substitute
from dolfinx_let._materials.kinematics import deformation

# The columns of a crystal's table. G(0) is RESISTANCE and G'(0) is SLOPE; see ``resistance``.
C11, C12, UNIT, RATE, EXPONENT, RESISTANCE, SLOPE, DECAY, SHAPE, LATENT = range(10)

SYSTEMS = 12

# The rows of the work array that has a column for each slip system: x, Δγ and dΔγ/dx.
_RATIO, _SLIP, _GROWTH = range(3)

_HALF_ROOT, _MOST_ITERATIONS, _TAYLOR_FACTOR = np.sqrt(0.5), 100, 3.0


@helper
def _to_vector(T: Floats, v: Floats) -> None:
    """Set ``v`` to the symmetric part of T, in Mandel's notation."""
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        v[i], v[3 + i] = T[i, i], _HALF_ROOT * (T[j, k] + T[k, j])


@helper
def _to_tensor(v: Floats, T: Floats) -> None:
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        T[i, i] = v[i]
        T[j, k] = T[k, j] = _HALF_ROOT * v[3 + i]


@helper
def _dyad(a: Any, b: Any, factor: float, v: Floats) -> None:
    """Add ``factor`` sym(a ⊗ b) to ``v``."""
    for i in range(3):
        v[i] += factor * a[i] * b[i]
    v[3] += factor * _HALF_ROOT * (a[1] * b[2] + a[2] * b[1])
    v[4] += factor * _HALF_ROOT * (a[0] * b[2] + a[2] * b[0])
    v[5] += factor * _HALF_ROOT * (a[0] * b[1] + a[1] * b[0])


@helper
def _times(T: Floats, a: Floats) -> tuple[float, float, float]:
    return (
        T[0, 0] * a[0] + T[0, 1] * a[1] + T[0, 2] * a[2],
        T[1, 0] * a[0] + T[1, 1] * a[1] + T[1, 2] * a[2],
        T[2, 0] * a[0] + T[2, 1] * a[1] + T[2, 2] * a[2],
    )


@helper
def _dot(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def _hooke(own: Floats, strain: Floats, stress: Floats) -> None:
    pressure = own[C12] * (strain[0] + strain[1] + strain[2])
    for i in range(3):
        stress[i], stress[3 + i] = (own[C11] - own[C12]) * strain[i] + pressure, 2 * strain[3 + i]


@helper
def resistance(own: Floats, slip: float) -> tuple[float, float]:
    """Return G(Γ) and G'(Γ), where G' = SLOPE (1 − DECAY (G − RESISTANCE) / SLOPE)^SHAPE."""
    z, bend = own[DECAY] * slip, own[SHAPE] - 1
    if z < 1e-8:
        return own[RESISTANCE] + own[SLOPE] * slip * (1 - own[SHAPE] * z / 2), own[SLOPE]
    if bend * z <= -1:
        return own[RESISTANCE] + own[SLOPE] / own[DECAY], 0.0
    fall = np.expm1(-np.log1p(bend * z) / bend if bend else -z)
    slope = own[SLOPE] * (1 + fall) / (1 + bend * z)
    return own[RESISTANCE] - own[SLOPE] * fall / own[DECAY], slope


@helper
def _flow(each: Floats, rate: float, n: float) -> float:
    """Set each system's slip and its derivative from its ratio x. Return the largest |x|."""
    largest = 0.0
    for s in range(SYSTEMS):
        x, power = abs(each[_RATIO, s]), rate
        largest = max(largest, x)
        if rate and n == int(n):
            bits = int(n) - 1
            while bits:
                power *= x if bits & 1 else 1.0
                x, bits = x * x, bits >> 1
        elif rate:
            power *= x ** (n - 1)
        each[_SLIP, s], each[_GROWTH, s] = power * each[_RATIO, s], n * power
    return largest


@helper
def _safe_length(each: Floats, change: Floats, free: float, n: float) -> float:
    """Return the share of a step in which no slip grows much beyond the linear estimate.

    Any ratio may rise to ``free``.
    """
    length = 1.0
    for s in range(SYSTEMS):
        x = each[_RATIO, s]
        bound = max(free, abs(x) * (1 + 1.5 / n))
        if abs(x + length * change[s]) > bound:
            length = (np.copysign(bound, change[s]) - x) / change[s]
    return length


@helper
def _first_guess(
    own: Floats, rate: float, lattice: Any, before: Floats, J: float, y: Floats, work: Any
) -> None:
    """Turn the trial strain in ``y`` into the solution at small strain, with the resistances."""
    schmid, planes = lattice[2], lattice[3]
    each, change, matrix, pivots, r, resolved, trial = work[:7]
    n, mean, size = own[EXPONENT], (y[0] + y[1] + y[2]) / 3, 0.0
    for a in range(6):
        trial[a] = y[a] = y[a] - mean * (a < 3)
        size += y[a] ** 2
    size, top, stretch = np.sqrt(size), 0.0, np.cbrt(J * J)
    # To first order in the strain deviator e, that of C S is stretch 𝔻 : e + swelling e.
    swelling = (own[C11] + 2 * own[C12]) * (stretch - 1)
    flow = max(size * np.sqrt(2 / 3) - own[RESISTANCE], 0.0)
    for k in range(len(before)):
        share = own[LATENT] + (1 - own[LATENT]) / len(before)
        y[6 + k] = resistance(own, before[k] + share * _TAYLOR_FACTOR * flow)[0]
    for s in range(SYSTEMS):
        _hooke(own, schmid[s], resolved[s])
        x = 0.0
        for a in range(6):
            resolved[s, a] = (stretch * resolved[s, a] + swelling * schmid[s, a]) / y[6 + planes[s]]
            x += resolved[s, a] * y[a]
        each[_RATIO, s], top = x, max(top, abs(x))
    if rate and top:
        scale = min((size / rate) ** (1 / n) / top, 1.0)
        for a in range(6):
            y[a] *= scale
        for s in range(SYSTEMS):
            each[_RATIO, s] *= scale
        for _ in range(_MOST_ITERATIONS):
            _flow(each, rate, n)
            for a in range(6):
                r[a] = trial[a] - y[a]
                for b in range(6):
                    matrix[a, b] = 1.0 if a == b else 0.0
            for s in range(SYSTEMS):
                if each[_GROWTH, s] > 1e-3 * own[RESISTANCE]:
                    for a in range(6):
                        weight = each[_GROWTH, s] * schmid[s, a]
                        for b in range(6):
                            matrix[a, b] += weight * resolved[s, b]
                for a in range(6):
                    r[a] -= each[_SLIP, s] * schmid[s, a]
            norm = _largest(r, 6)
            factorize(matrix, pivots, 6)
            substitute(matrix, pivots, r, 6)
            for s in range(SYSTEMS):
                change[s] = 0.0
                for a in range(6):
                    change[s] += resolved[s, a] * r[a]
            length = _safe_length(each, change, (norm / rate) ** (1 / n), n)
            for a in range(6):
                y[a] += length * r[a]
            for s in range(SYSTEMS):
                each[_RATIO, s] += length * change[s]
            if not n * _largest(change, SYSTEMS) > 0.3:
                break
    # Slip keeps the volume, so det(I + 2E) = J².
    size = 0.0
    for a in range(6):
        size += y[a] ** 2
    for a in range(3):
        y[a] += (stretch - 1) / 2 + size / (3 * stretch)


@helper
def _largest(v: Floats, count: int) -> float:
    largest = 0.0
    for a in range(count):
        largest = max(largest, abs(v[a]))
    return largest


@helper
def _plastic_step(lattice: Any, slips: Floats, L: Floats) -> None:
    """Set L = −Σ Δγ m ⊗ n."""
    directions, normals = lattice[0], lattice[1]
    for i in range(3):
        for j in range(3):
            total = 0.0
            for s in range(SYSTEMS):
                total -= slips[s] * directions[s, i] * normals[s, j]
            L[i, j] = total


@helper
def _unimodular(L: Floats, A: Floats, G: Floats) -> float:
    """Set A = s (I + L) with det A = 1, and G = (I + L)⁻ᵀ. Return s."""
    volume = deformation(L, A, G)
    scale = 1 / np.cbrt(volume) if volume > 0 else np.nan
    for i in range(3):
        for j in range(3):
            A[i, j] *= scale
    return scale


@helper
def _linearize(
    own: Floats, rate: float, lattice: Any, before: Floats, y: Floats, work: Any, tensors: Any
) -> float:
    """Set minus the residual, its Jacobian, and each ratio's derivative by E. Return max |x|."""
    directions, normals, _, planes = lattice
    each, _, matrix, _, r, resolved, v, slopes = work
    metric, C, S, L, A, G, B = tensors
    count = len(before)
    _hooke(own, y, v)
    _to_tensor(v, S)
    _to_tensor(y, C)
    for i in range(3):
        for j in range(3):
            C[i, j] = 2 * C[i, j] + (i == j)
    for s in range(SYSTEMS):
        pushed, traction = _times(C, directions[s]), _times(S, normals[s])
        inverse = 1 / y[6 + planes[s]]
        each[_RATIO, s] = _dot(pushed, traction) * inverse
        for a in range(6):
            v[a] = 0.0
        _dyad(pushed, normals[s], inverse, v)
        _hooke(own, v, resolved[s])
        _dyad(directions[s], traction, 2 * inverse, resolved[s])
    top = _flow(each, rate, own[EXPONENT])
    _plastic_step(lattice, each[_SLIP], L)
    scale = _unimodular(L, A, G)
    multiply(A.T, metric, B)
    multiply(B, A, C)
    _to_vector(C, r)

    total = 0.0
    for k in range(count):
        slopes[k] = 0.0
    for s in range(SYSTEMS):
        slopes[planes[s]] += abs(each[_SLIP, s])
        total += abs(each[_SLIP, s])
    for k in range(count):
        slip = before[k] + own[LATENT] * total + (1 - own[LATENT]) * slopes[k]
        r[6 + k], slopes[k] = resistance(own, slip)
        r[6 + k] -= y[6 + k]
    for a in range(6 + count):
        for b in range(6 + count):
            matrix[a, b] = 1.0 if a == b else 0.0
    for s in range(SYSTEMS):
        growth = each[_GROWTH, s]
        if growth > 1e-12 * own[RESISTANCE]:
            # The derivative of the residual by this system's slip.
            dilation = _dot(directions[s], _times(G, normals[s])) / 3
            for a in range(6):
                v[a] = -dilation * r[a]
            _dyad(_times(B, directions[s]), normals[s], scale, v)
            for k in range(count):
                coupling = 1.0 if k == planes[s] else own[LATENT]
                v[6 + k] = -np.copysign(slopes[k] * coupling, each[_SLIP, s])
            softening = each[_RATIO, s] / y[6 + planes[s]]
            for a in range(6 + count):
                weight = growth * v[a]
                matrix[a, 6 + planes[s]] -= weight * softening
                for b in range(6):
                    matrix[a, b] += weight * resolved[s, b]
    for a in range(6):
        r[a] = (r[a] - (a < 3)) / 2 - y[a]
    return top


@helper
def _solve(planes: Indices, y: Floats, work: Any, size: int) -> None:
    """Solve with the factorised Jacobian, in place, and set the change of each ratio."""
    each, change, matrix, pivots, r, resolved = work[:6]
    substitute(matrix, pivots, r, size)
    for s in range(SYSTEMS):
        total = -each[_RATIO, s] * r[6 + planes[s]] / y[6 + planes[s]]
        for a in range(6):
            total += resolved[s, a] * r[a]
        change[s] = total


@helper
def _converge(
    own: Floats, rate: float, lattice: Any, before: Floats, y: Floats, work: Any, tensors: Any
) -> bool:
    """Iterate on the exact equations. The slips and the factorised Jacobian stay in ``work``."""
    each, change, matrix, pivots, r = work[:5]
    n, size = own[EXPONENT], 6 + len(before)
    for _ in range(_MOST_ITERATIONS):
        top = _linearize(own, rate, lattice, before, y, work, tensors)
        norm = _largest(r, size)
        if not np.isfinite(r[0] + top):
            return False
        factorize(matrix, pivots, size)
        _solve(lattice[3], y, work, size)
        # The next correction would be the square of this one, which is round-off.
        done = n * _largest(change, SYSTEMS) <= 3e-6 * top or norm <= 8 * EPS
        length = (
            1.0 if done or not rate else _safe_length(each, change, (norm / rate) ** (1 / n), n)
        )
        for a in range(6, size):
            length = min(length, y[a] / max(2 * abs(r[a]), 1e-300))
        for a in range(size):
            y[a] += length * r[a]
        if done:
            for s in range(SYSTEMS):
                each[_SLIP, s] += each[_GROWTH, s] * change[s]
            return True
    return False


@helper
def _sandwich(A: Floats, T: Floats, scratch: Floats, out: Floats) -> None:
    """Set ``out`` = A T Aᵀ. It may be T."""
    multiply(A, T, scratch)
    multiply(scratch, A.T, out)


@helper
def _stress_derivative(
    own: Floats, scale: float, lattice: Any, y: Floats, work: Any, tensors: Any, D: Floats
) -> None:
    """Set the rows of D to the derivatives of A S Aᵀ by the components of the trial strain."""
    each, change, _, _, r, _, v, _ = work
    first, second, S, L, A, G, B = tensors
    size = 7 + lattice[3][-1]
    multiply(S, A.T, B)
    for b in range(6):
        for a in range(size):
            r[a] = 1.0 if a == b else 0.0
        _to_tensor(r, first)
        _sandwich(A.T, first, second, first)
        _to_vector(first, r)
        _solve(lattice[3], y, work, size)
        for s in range(SYSTEMS):
            change[s] *= each[_GROWTH, s]
        _plastic_step(lattice, change, L)
        dilation = (_dot(G[0], L[0]) + _dot(G[1], L[1]) + _dot(G[2], L[2])) / 3
        for i in range(3):
            for j in range(3):
                L[i, j] = 2 * (scale * L[i, j] - dilation * A[i, j])
        _hooke(own, r, v)
        _to_tensor(v, first)
        _sandwich(A, first, second, first)
        multiply(L, B, second)
        for i in range(3):
            for j in range(3):
                first[i, j] += second[i, j]
        _to_vector(first, D[b])


@helper
def _assemble(
    unit: float, Fe: Floats, Q: Floats, T: Floats, D: Floats, U: Floats, P: Floats, tangent: Floats
) -> None:
    """Set P = Fe T Qᵀ and its derivative, for the trial Fe = F Q."""
    for i in range(3):
        for j in range(3):
            P[i, j] = unit * _dot(Fe[i], _times(T, Q[j]))
            for a in range(6):
                U[3 * i + j, a] = 0.0
            _dyad(Fe[i], Q[j], 1.0, U[3 * i + j])
    for row in range(9):
        for b in range(6):
            total = 0.0
            for a in range(6):
                total += U[row, a] * D[b, a]
            U[9, b] = unit * total
        for column in range(9):
            total = 0.0
            for b in range(6):
                total += U[9, b] * U[column, b]
            tangent[row, column] = total
    for j in range(3):
        for k in range(3):
            geometric = unit * _dot(Q[k], _times(T, Q[j]))
            for i in range(3):
                tangent[3 * i + j, 3 * i + k] += geometric


@kernel
def slip_step(
    H: Floats, inverse: Floats, slip: Floats, dt: float, table: Floats, axes: Floats, lattice: Any
) -> tuple[Floats, Floats, Floats, Floats, Floats, Mask]:
    """Return P, its derivative, Fₚ⁻¹, the accumulated slips, the plastic strain, and what is valid.

    ``lattice`` holds each system's direction, normal, Schmid tensor and plane, which ascends. The
    plastic strain is that of this step.
    """
    n, planes = len(H), lattice[3]
    P, tangent, valid = np.zeros((n, 3, 3)), np.zeros((n, 9, 9)), np.zeros(n, np.bool_)
    new_inverse, new_slip, flow = inverse.copy(), slip.copy(), np.zeros(n)
    each, v, y = np.empty((3, SYSTEMS)), np.empty(12), np.empty(12)
    before, D, U = np.empty(planes[-1] + 1), np.empty((6, 6)), np.empty((10, 6))
    solver = np.empty((12, 12)), np.empty(12, np.int64), np.empty(12)
    work = (each, np.empty(SYSTEMS), *solver, np.empty((SYSTEMS, 6)), v, np.empty(6))
    room = np.empty((10, 3, 3))
    tensors = room[0], room[1], room[2], room[3], room[4], room[5], room[6]
    metric, C, S, L, A, G, B = tensors
    Q, Fe, T = room[7], room[8], room[9]
    for p in range(n):
        own, R = table[min(p, len(table) - 1)], axes[min(p, len(axes) - 1)]
        J, rate = deformation(H[p], B, G), own[RATE] * dt
        if not J > 0:
            continue
        multiply(inverse[p], R.T, Q)
        multiply(B, Q, Fe)
        multiply(Fe.T, Fe, metric)
        _to_vector(metric, y)
        for a in range(6):
            y[a] = (y[a] - (a < 3)) / 2
        for k in range(len(before)):
            before[k] = 0.0
            for s in range(SYSTEMS):
                before[k] += slip[p, s] * (1.0 if planes[s] == k else own[LATENT])
        _first_guess(own, rate, lattice, before, J, y, work)
        if not _converge(own, rate, lattice, before, y, work, tensors):
            continue

        _plastic_step(lattice, each[_SLIP], L)
        scale = _unimodular(L, A, G)
        _to_vector(L, v)
        for a in range(6):
            flow[p] += 2 / 3 * v[a] ** 2
        for s in range(SYSTEMS):
            new_slip[p, s] += abs(each[_SLIP, s])
        multiply(Q, A, C)
        multiply(C, R, new_inverse[p])
        _hooke(own, y, v)
        _to_tensor(v, S)
        _sandwich(A, S, C, T)
        _stress_derivative(own, scale, lattice, y, work, tensors, D)
        _assemble(own[UNIT], Fe, Q, T, D, U, P[p], tangent[p])
        valid[p] = np.isfinite(tangent[p, 0, 0])
    return P, tangent, new_inverse, new_slip, np.sqrt(flow), valid


@kernel
def resistances(slips: Floats, table: Floats) -> Floats:
    """Return G(Γ) in the user's unit, for ``slips`` with a row for each point."""
    result = np.empty(slips.shape)
    for p in range(len(slips)):
        own = table[min(p, len(table) - 1)]
        for k in range(slips.shape[1]):
            result[p, k] = own[UNIT] * resistance(own, slips[p, k])[0]
    return result
