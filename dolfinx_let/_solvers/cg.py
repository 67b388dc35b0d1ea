"""Preconditioned conjugate gradients.

PETSc has these too. But its usual builds index a vector with 32 bits, which ends at 890³ cells, and
these take fewer vectors and fewer passes over them.
"""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._materials.compiled import kernel
from dolfinx_let._parallel import total

MAX_ITERATIONS = 5000

# The iteration has diverged when the residual has grown by this factor.
MAX_GROWTH = 1e10

# Writes into its second argument the product with its first.
Operator = Callable[[Floats, Floats], None]


class Ending(Enum):
    """Why an iteration stopped."""

    CONVERGED = "converged"
    INDEFINITE_OPERATOR = "the operator is indefinite"
    INDEFINITE_PRECONDITIONER = "the preconditioner is indefinite"
    FAILED = "not converged"


class Outcome(NamedTuple):
    """The last iterate, and for an indefinite operator the direction that showed it."""

    x: Floats
    iterations: int
    ending: Ending
    direction: Floats | None = None


@kernel
def _advance(length: float, direction: Floats, product: Floats, x: Floats, r: Floats) -> None:
    for i in range(len(x)):
        x[i] += length * direction[i]
        r[i] -= length * product[i]


@kernel
def _turn(factor: float, z: Floats, direction: Floats) -> None:
    for i in range(len(z)):
        direction[i] = z[i] + factor * direction[i]


def conjugate_gradients(
    comm: MPI.Comm, operator: Operator, preconditioner: Operator, r: Floats, rtol: float
) -> Outcome:
    """Solve for the right-hand side ``r``, which is overwritten, until its norm falls by ``rtol``.

    Both operators may be negative definite: only a change of sign counts as indefinite.
    """

    def dot(a: Floats, b: Floats) -> float:
        return float(total(comm, a @ b))

    x, direction, work = np.zeros(len(r)), np.zeros(len(r)), np.empty(len(r))
    first, rz, curvature = np.sqrt(dot(r, r)), 0.0, 0.0
    norm = first
    for k in range(MAX_ITERATIONS + 1):
        if norm <= rtol * first:
            return Outcome(x, k, Ending.CONVERGED)
        if k == MAX_ITERATIONS or not norm <= MAX_GROWTH * first:
            break
        preconditioner(r, work)
        last, rz = rz, dot(r, work)
        if rz == 0 or np.sign(rz) == -np.sign(last):
            return Outcome(x, k, Ending.INDEFINITE_PRECONDITIONER)
        _turn(rz / last if k else 0.0, work, direction)
        operator(direction, work)
        last, curvature = curvature, dot(direction, work)
        if curvature == 0 or np.sign(curvature) == -np.sign(last):
            return Outcome(x, k + 1, Ending.INDEFINITE_OPERATOR, direction)
        _advance(rz / curvature, direction, work, x, r)
        norm = np.sqrt(dot(r, r))
    return Outcome(x, k, Ending.FAILED)
