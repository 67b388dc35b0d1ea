"""Directions in which the solid is not connected, so that only the pores' token stiffness acts."""

import numpy as np

from dolfinx_let._arrays import EPS, Floats
from dolfinx_let._materials.tensors import component_names

# A thin pore is strained more than the cell, so the token stiffness counts up to this many times.
_PORE_FACTOR = 1e3

# The solver's error may hide a zero, but is never taken for more than this many times the pore.
_ERROR_FACTOR = 1e6


def without_pores(
    matrix: Floats, pore: Floats, stiffest: float, rtol: float
) -> tuple[Floats, Floats]:
    """Set an effective tensor to zero in the directions in which only the ``pore`` carries load.

    At a high contrast, the round-off of the ``stiffest`` phase's modulus exceeds the pore's share.

    Returns:
        The tensor, and an orthonormal basis of those directions, one a row.
    """
    pore = pore * max(1.0, 100 * EPS * stiffest / (_PORE_FACTOR * float(pore.max())))
    empty = np.diag(matrix) < _PORE_FACTOR * np.diag(pore)
    modes, kept = np.eye(len(matrix))[empty], np.ix_(~empty, ~empty)
    if not empty.all():
        # An oblique direction is a difference of large entries, each with the solver's error.
        error = np.minimum(10 * rtol * np.diag(matrix), _ERROR_FACTOR * np.diag(pore))
        scale = np.linalg.inv(np.linalg.cholesky((_PORE_FACTOR * pore + np.diag(error))[kept]))
        values, vectors = np.linalg.eigh(scale @ (matrix + matrix.T)[kept] / 2 @ scale.T)
        oblique = np.zeros((np.count_nonzero(values < 1), len(matrix)))
        oblique[:, ~empty] = np.linalg.qr(scale.T @ vectors[:, values < 1])[0].T
        modes = np.vstack([modes, oblique])
    projection = np.eye(len(matrix)) - modes.T @ modes
    return projection @ matrix @ projection + 0.0, modes


def no_path_message(modes: Floats, dim: int, conducts: bool, boundary: str) -> str:
    """Name the directions that ``without_pores`` found."""
    names = component_names(dim, conducts)
    aligned = np.abs(modes).max(axis=1) > 1 - 1e-6
    listed = [names[k] for k in sorted(np.abs(modes[aligned]).argmax(axis=1))]
    for mode in modes[~aligned]:
        mode = (mode * np.sign(mode[np.abs(mode) > 0.01][0])).round(2) + 0.0
        listed.append(f"({', '.join(names)}) = ({', '.join(f'{v:g}' for v in mode)})")
    where = ", ".join(listed[:-1]) + " or " * (len(listed) > 1) + listed[-1]
    if boundary == "traction":
        return (
            f"the result is zero for {where}: the solid is not connected, or uniform tractions "
            "act on pores at the faces. Compare with another boundary"
        )
    if conducts:
        return f"no path connects the faces along {where}, so the conductivity is zero there"
    return f"no connected solid resists the strain {where}, so the stiffness is zero there"
