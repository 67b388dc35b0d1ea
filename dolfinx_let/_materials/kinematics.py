"""The deformation gradient at one point, for compiled code."""

from dolfinx_let._arrays import Floats
from dolfinx_let._kernels.compiled import helper


@helper
def deformation(H: Floats, F: Floats, G: Floats) -> float:
    """Set F = I + H and G = F⁻ᵀ, and return det F."""
    for i in range(3):
        for j in range(3):
            F[i, j] = H[i, j] + (1.0 if i == j else 0.0)
    for i in range(3):
        for j in range(3):
            a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
            G[i, j] = F[a, c] * F[b, d] - F[a, d] * F[b, c]
    J = F[0, 0] * G[0, 0] + F[0, 1] * G[0, 1] + F[0, 2] * G[0, 2]
    for i in range(3):
        for j in range(3):
            G[i, j] /= J
    return J
