"""Preconditioned conjugate gradients.

PETSc has these too. But its usual builds index a vector with 32 bits, which ends at 890³ cells, and
these take fewer vectors and fewer passes over them.
"""

from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._kernels.compiled import kernel
from dolfinx_let._kernels.lanes import WIDTH, lane_sum, load, splat, store
from dolfinx_let._parallel import total

MAX_ITERATIONS = 5000

# The iteration has diverged when the residual has grown by this factor.
MAX_GROWTH = 1e10

# Writes into its second argument the product with its first.
Operator = Callable[[Floats, Floats], None]

# Is told the number of each iteration, and its residual over the first.
Monitor = Callable[[int, float], None]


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


@partial(kernel, allocates=False)
def _update_residual(r: Floats, length: float, product: Floats) -> float:
    """Return the sum of the squares too, which is taken in the same pass."""
    whole, squares, rest = len(r) - len(r) % WIDTH, splat(0), 0.0
    for i in range(0, whole, WIDTH):
        new = load(r, i) - length * load(product, i)
        store(r, i, new)
        squares += new * new
    for i in range(whole, len(r)):
        r[i] -= length * product[i]
        rest += r[i] ** 2
    return rest + lane_sum(squares)


@partial(kernel, allocates=False)
def _update_iterate_and_direction(
    x: Floats, length: float, direction: Floats, factor: float, z: Floats
) -> None:
    """Take the step along the old direction, in the same pass that finds the new one."""
    for i in range(len(x)):
        x[i] += length * direction[i]
        direction[i] = z[i] + factor * direction[i]


def conjugate_gradients(
    comm: MPI.Comm,
    operator: Operator,
    preconditioner: Operator,
    r: Floats,
    rtol: float,
    monitor: Monitor,
) -> Outcome:
    """Solve for the right-hand side ``r``, which is overwritten, until its norm falls by ``rtol``.

    Both operators may be negative definite: only a change of sign counts as indefinite.
    """

    def dot(a: Floats, b: Floats) -> float:
        return float(total(comm, a @ b))

    x, direction, work = np.zeros(len(r)), np.zeros(len(r)), np.empty(len(r))
    norm = first = np.sqrt(dot(r, r))
    ending, k, rz, curvature, length = Ending.FAILED, 0, 0.0, 0.0, 0.0
    while rtol * first < norm <= MAX_GROWTH * first and k < MAX_ITERATIONS:
        preconditioner(r, work)
        last, rz = rz, dot(r, work)
        if rz == 0 or np.sign(rz) == -np.sign(last):
            ending = Ending.INDEFINITE_PRECONDITIONER
            break
        _update_iterate_and_direction(x, length, direction, rz / last if k else 0.0, work)
        operator(direction, work)
        k, last, curvature = k + 1, curvature, dot(direction, work)
        if curvature == 0 or np.sign(curvature) == -np.sign(last):
            return Outcome(x, k, Ending.INDEFINITE_OPERATOR, direction)
        norm = np.sqrt(total(comm, _update_residual(r, length := rz / curvature, work)))
        monitor(k, norm / first)
    _update_iterate_and_direction(x, length, direction, 0.0, work)
    return Outcome(x, k, Ending.CONVERGED if norm <= rtol * first < np.inf else ending)
