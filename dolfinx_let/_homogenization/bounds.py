"""Bounds on the effective properties, from the volume fractions alone."""

from collections.abc import Sequence

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._materials.protocol import Material
from dolfinx_let._materials.tensors import isotropic_tensor, to_matrix
from dolfinx_let._materials.virgin import instant_tangent


def _moduli(tangent: Floats) -> tuple[float, float] | None:
    """Return K and G, or the conductivity twice, if the tangent is isotropic."""
    if tangent.ndim == 2:
        K = G = tangent[0, 0]
        isotropic = K * np.eye(3)
    else:
        K, G = np.einsum("iijj", tangent) / 9, tangent[0, 1, 0, 1]
        isotropic = isotropic_tensor(K, G)
    return (K, G) if np.abs(tangent - isotropic).max() <= 1e-9 * np.abs(tangent).max() else None


def _constraint(K: float, G: float, order: int, dim: int) -> Floats:
    """Return Hill's constraint tensor of a round cavity in an isotropic medium, as a matrix."""
    if order == 2:
        return (dim - 1) * K * np.eye(dim)
    if dim == 3:
        return to_matrix(isotropic_tensor(4 * G / 3, G * (9 * K + 8 * G) / (6 * K + 12 * G)), 3)
    shear = G * (K + G / 3) / (K + 7 * G / 3)
    return to_matrix(isotropic_tensor(G - shear / 3, shear), 2)


def bounds(
    materials: Sequence[Material], fractions: Sequence[float], dim: int
) -> dict[str, Floats]:
    """Return the Reuss and Voigt bounds and for isotropic phases, the Hashin–Shtrikman ones."""
    present = [(instant_tangent(m), f) for m, f in zip(materials, fractions, strict=True) if f > 0]
    # What the phases leave of the volume is holes in the mesh.
    if (holes := 1 - sum(fractions)) > 1e-9:
        present.append((1e-10 * present[0][0], holes))
    matrices = [(to_matrix(tangent, dim), f) for tangent, f in present]

    def estimate(constraint: Floats | float) -> Floats:
        return (
            np.linalg.inv(sum(f * np.linalg.inv(C + constraint) for C, f in matrices)) - constraint
        )

    result = {"reuss": estimate(0.0)}
    moduli = [pair for tangent, _ in present if (pair := _moduli(tangent))]
    if len(moduli) == len(present):
        for name, extreme in (("lower", np.min), ("upper", np.max)):
            K, G = extreme(moduli, axis=0)
            result[f"hashin_shtrikman_{name}"] = estimate(
                _constraint(K, G, present[0][0].ndim, dim)
            )
    return result | {"voigt": np.sum([f * C for C, f in matrices], axis=0)}
