"""F-bar as the potential Σ w W(F̄), with F̄ = (J₀/J)^(1/d) F in the d directions of the problem.

J₀ belongs to the cell's mean F. That is F at the centre of any quadrilateral or parallelepiped, and
unlike it can be had from the quadrature points alone. So the method is a law for a whole cell: it
maps the points' gradients to the stresses that do work on them. With g = F⁻ᵀ, α = (J₀/J)^(1/d) and
p = P : F̄ / d, those are α P − p g + ⟨p⟩ g₀. At small strain α = 1 and g = I, which is B-bar.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._errors import ConvergenceError
from dolfinx_let._kernels.compiled import dense, kernel
from dolfinx_let._materials.kinematics import deformation
from dolfinx_let._materials.protocol import FINITE_STRAIN
from dolfinx_let._points.layout import CellOperator, Coupling, Layout


@kernel
def _inverses(H: Floats) -> tuple[Floats, Floats]:
    J, G, F = np.empty(len(H)), np.empty(H.shape), np.empty((3, 3))
    for p in range(len(H)):
        J[p] = deformation(H[p], F, G[p])
    return J, G


@cache
def _point_tangents(d: int) -> Callable[..., Any]:
    m = d * d

    def point_tangents(
        A: Floats, F: Floats, P: Floats, g: Floats, alpha: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return each point's own tangent, its left and right coupling, and k = ∂p / ∂ ln J₀.

        ``P`` is zero at small strain, where the geometric terms vanish.
        """
        n = len(F)
        own, left, right, k = np.empty((n, m, m)), np.empty((n, m)), np.empty((n, m)), np.empty(n)
        column = np.empty(m)
        for p in range(n):
            pressure = modulus = 0.0
            for a in range(m):
                u = v = P[p, a]
                for b in range(m):
                    u += A[p, a, b] * F[p, b]
                    v += A[p, b, a] * F[p, b]
                left[p, a], column[a] = alpha[p] * u / d, alpha[p] * v / d
                pressure += P[p, a] * F[p, a] / d
                modulus += u * F[p, a] / d**2
            for a in range(m):
                left[p, a] -= modulus * g[p, a]
                right[p, a] = column[a] - modulus * g[p, a]
            for i in range(d):
                for j in range(d):
                    a = d * i + j
                    for r in range(d):
                        for s in range(d):
                            b = d * r + s
                            value = alpha[p] ** 2 * A[p, a, b] - left[p, a] * g[p, b]
                            value += pressure * g[p, d * i + s] * g[p, d * r + j]
                            own[p, a, b] = value - g[p, a] * column[b]
            k[p] = modulus
        return own, left, right, k

    return kernel(point_tangents, d)


class FBar(CellOperator):
    """The materials see F̄ − I."""

    couples = True

    def __init__(self, layout: Layout, gradient: Floats, shares: Floats) -> None:
        self._layout, self._shares, d = layout, shares[:, None], layout.dim
        self._finite = layout.kinematics == FINITE_STRAIN
        identity, mean = np.eye(d).ravel(), self._shares @ gradient
        if self._finite:
            (J, self._g), (J0, self._g0) = self._invert(gradient), self._invert(mean)
            self._alpha = np.cbrt(J0 / J) if d == 3 else np.sqrt(J0 / J)
            self._F = self._alpha * (identity + gradient)
            self.gradient = self._F - identity
        else:
            self._F = self._g = np.broadcast_to(identity, gradient.shape)
            self._g0, self._alpha = self._g[:, :1], np.ones((*gradient.shape[:2], 1))
            self.gradient = gradient + ((mean - gradient) @ identity / d)[..., None] * identity

    def _invert(self, gradient: Floats) -> tuple[Floats, Floats]:
        J, G = _inverses(dense(self._layout.expand(gradient)))
        if not (J > 0).all():
            raise ConvergenceError("a cell is turned inside out (det F ≤ 0)")
        cells = gradient.shape[:2]
        return J.reshape(*cells, 1), self._layout.restrict(G.reshape(*cells, 9))

    def _pressure(self, P: Floats) -> Floats:
        return np.einsum("cqa,cqa->cq", P, self._F)[..., None] / self._layout.dim

    def stress(self, stress: Floats) -> Floats:
        """Return the stresses that do work on the points' own gradients, with all components."""
        P = self._layout.restrict(stress)
        p = self._pressure(P)
        active = self._alpha * P - p * self._g + (self._shares @ p) * self._g0
        if self._layout.dim == 3:
            return active
        stress = stress.copy()
        stress[..., self._layout.active] = active
        return stress

    def tangent(self, stress: Floats, tangent: Floats) -> tuple[Floats, Coupling]:
        """Return each point's own tangent, and the rest."""
        layout, (cells, points, m), d = self._layout, self._F.shape, self._layout.dim
        P = layout.restrict(stress) * self._finite
        A = tangent.reshape(-1, 9, 9)
        A = A if d == 3 else A[:, layout.active[:, None], layout.active]
        flat = (dense(values).reshape(-1, m) for values in (self._F, P, self._g))
        own, left, right, k = _point_tangents(d)(dense(A), *flat, dense(self._alpha).ravel())
        left, right = (values.reshape(cells, points, m) for values in (left, right))
        outer = self._g0.swapaxes(1, 2) * self._g0
        crossed = outer.reshape(cells, d, d, d, d).swapaxes(2, 4).reshape(cells, m, m)
        modulus, pressure = self._shares @ k.reshape(cells, points, 1), self._pressure(P)
        center = modulus * outer - (self._shares @ pressure) * crossed
        return own, Coupling(left, right, self._g0[:, 0], center)

    def with_own_numbers(self, numbers: Floats) -> Floats:
        """Add α at finite strain."""
        return np.hstack([numbers, self._alpha.reshape(-1, 1)]) if self._finite else numbers
