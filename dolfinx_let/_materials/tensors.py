"""Tensors at the edge of the package: components by name, and Voigt order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, array, choice, direction, number
from dolfinx_let._errors import InputError

# Voigt order in 2D and in 3D. Shear strains are engineering strains.
VOIGT = {2: ((0, 0), (1, 1), (0, 1)), 3: ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))}

COMPONENTS = {a + b: (i, j) for i, a in enumerate("xyz") for j, b in enumerate("xyz")}


def component_names(dim: int, conducts: bool) -> list[str]:
    """Return the names of the rows of a conductivity, or of a Voigt matrix."""
    return list("xyz"[:dim]) if conducts else ["xyz"[i] + "xyz"[j] for i, j in VOIGT[dim]]


def voigt_basis(dim: int) -> Floats:
    """Return the strain tensors of the unit Voigt strains, ``(3 or 6, dim, dim)``."""
    basis = np.zeros((len(VOIGT[dim]), dim, dim))
    for k, (i, j) in enumerate(VOIGT[dim]):
        basis[k, i, j] += 0.5
        basis[k, j, i] += 0.5
    return basis


def from_voigt(matrix: Floats) -> Floats:
    """Return the fourth-order tensor of a 6×6 or, in 2D, 3×3 stiffness matrix."""
    ones = np.ceil(voigt_basis(3 if len(matrix) == 6 else 2))
    return np.einsum("aij,ab,bkl->ijkl", ones, matrix, ones)


def to_matrix(tangent: Floats, dim: int) -> Floats:
    """Return a conductivity, or the Voigt matrix of a stiffness, in ``dim`` dimensions."""
    plane = tangent[(slice(dim),) * tangent.ndim]
    if tangent.ndim == 2:
        return plane
    return np.einsum("aij,ijkl,bkl->ab", voigt_basis(dim), plane, voigt_basis(dim))


def isotropic_tensor(K: float, G: float) -> Floats:
    """Return the stiffness tensor with the bulk modulus K and the shear modulus G."""
    volumetric = np.einsum("ij,kl->ijkl", np.eye(3), np.eye(3))
    identity = np.einsum("ik,jl->ijkl", np.eye(3), np.eye(3))
    return (K - 2 * G / 3) * volumetric + G * (identity + identity.swapaxes(2, 3))


def named_components(name: str, value: Any, symmetric: bool) -> dict[tuple[int, int], float]:
    """Return the components given by a table such as ``{"xy": 0.1}`` or a 2×2 or 3×3 matrix.

    A symmetric tensor's components come as (i, j) with i ≤ j.
    """
    if not isinstance(value, Mapping):
        matrix = array(name, value, (2, 2), (3, 3))
        if symmetric:
            matrix = require_symmetric(name, matrix)
        pairs = np.ndindex(matrix.shape)
        return {(i, j): float(matrix[i, j]) for i, j in pairs if i <= j or not symmetric}
    result = {}
    for key, entry in value.items():
        i, j = COMPONENTS[choice(f"component of {name}", key, COMPONENTS)]
        index = (j, i) if symmetric and i > j else (i, j)
        if index in result:
            raise InputError(
                f"{name} is symmetric, so {key} and {key[::-1]} name one component twice"
            )
        result[index] = number(f"{name}.{key}", entry)
    return result


def symmetric_tensor(name: str, value: Any) -> Floats:
    """Return the 3×3 tensor given by a matrix, by components, or by a multiple of the identity."""
    if not isinstance(value, Mapping) and not np.iterable(value):
        return array(name, number(name, value) * np.eye(3))
    tensor = np.zeros((3, 3))
    for (i, j), entry in named_components(name, value, symmetric=True).items():
        tensor[i, j] = tensor[j, i] = entry
    return array(name, tensor)


def require_symmetric(name: str, matrix: Floats) -> Floats:
    """Return a matrix that is symmetric to the digits that people type, made exactly so."""
    gap = np.abs(matrix - matrix.T)
    if gap.max() > 1e-6 * np.abs(matrix).max():
        i, j = np.unravel_index(gap.argmax(), gap.shape)
        raise InputError(
            f"{name} must be symmetric, but row {i + 1}, column {j + 1} is {matrix[i, j]:g} "
            f"and its mirror image is {matrix[j, i]:g}"
        )
    return (matrix + matrix.T) / 2


def require_positive_definite(name: str, matrix: Floats) -> Floats:
    """Return a symmetric matrix whose eigenvalues are all positive."""
    matrix = require_symmetric(name, matrix)
    lowest, *_, highest = np.linalg.eigvalsh(matrix)
    if lowest <= 1e-14 * highest:
        raise InputError(f"{name} must be positive definite, but has the eigenvalue {lowest:.3g}")
    return matrix


def rotation(orientation: Any) -> Floats:
    """Return the matrix whose rows are a material's axes.

    ``orientation`` is None, an angle about z, Bunge's three Euler angles, or that matrix itself.
    Angles are in degrees.
    """
    if orientation is None:
        return np.eye(3)
    given = array("orientation", orientation, (), (3,), (3, 3))
    if given.ndim == 2:
        rows = np.array([direction("a row of orientation", row) for row in given])
        if np.abs(rows @ rows.T - np.eye(3)).max() > 1e-3:
            raise InputError(f"the rows of orientation must be perpendicular, not {orientation!r}")
        left, _, right = np.linalg.svd(rows)
        return left @ right
    from scipy.spatial.transform import Rotation

    angles = given if given.ndim else [given, 0, 0]
    return Rotation.from_euler("ZXZ", np.array(angles), degrees=True).as_matrix().T
