"""Tangents that are rebuilt from a few numbers a point, in each product on a 3D grid.

That takes a third to a fifth of the memory of their entries, and less time than reading those.
"""

from functools import partial

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._kernels.compiled import dense, helper, kernel
from dolfinx_let._kernels.lanes import (
    WIDTH,
    Lanes,
    empty_batches,
    from_batches,
    lanes,
    prefetch,
    scratch,
    splat,
    to_batches,
)
from dolfinx_let._materials.kinematics import add_turned, contract, invert
from dolfinx_let._materials.laws.j2 import multiply_j2
from dolfinx_let._materials.laws.neo_hookean import multiply_neo_hookean
from dolfinx_let._materials.protocol import FINITE_STRAIN
from dolfinx_let._points.layout import Layout
from dolfinx_let._points.tangents import Summaries

# What kernels get: whether the strain is finite, whether there is F-bar, the numbers and the table.
PackedNumbers = tuple[bool, bool, Floats, Floats]


@helper
def _multiply_point(finite: bool, numbers: Lanes, table: Lanes, x: Lanes, y: Lanes) -> None:
    if finite:
        multiply_neo_hookean(numbers, table, x, y)
    else:
        multiply_j2(numbers, table, x, y)


@helper
def _level_traces(shares: Floats, x: Lanes) -> None:
    """Give each point the cell's mean trace. B-bar does so to the strain, and to the stress."""
    mean = splat(0)
    for q in range(len(shares)):
        mean += shares[q] * (x[q, 0] + x[q, 4] + x[q, 8])
    for q in range(len(shares)):
        change = 1 / 3 * (mean - x[q, 0] - x[q, 4] - x[q, 8])
        for a in range(0, 9, 4):
            x[q, a] += change


@helper
def _neo_hookean_fbar(numbers: Lanes, table: Lanes, shares: Floats, x: Lanes, y: Lanes) -> None:
    """Differentiate m F − r g + ⟨p⟩ g₀, which is F-bar's stress for this law.

    The numbers are F̄ = α F and α, and m = μ α², r = m F : F / 3 and p = r − μ + ½ λ (J₀² − 1).
    """
    F0, g0, mean = scratch(1, 9)[0], scratch(1, 9)[0], scratch(1, 9)[0]
    F, g, common = scratch(1, 9)[0], scratch(1, 9)[0], scratch(1, 9)[0]
    for a in range(9):
        F0[a] = mean[a] = splat(0)
    for q in range(len(shares)):
        weight = shares[q] / numbers[q, 9]
        for a in range(9):
            F0[a] += weight * numbers[q, a]
            mean[a] += shares[q] * x[q, a]
    J0 = invert(F0, g0)
    swelling, p, dp = contract(g0, mean), splat(0), splat(0)
    for q in range(len(shares)):
        own, alpha = table[min(q, len(table) - 1)], numbers[q, 9]
        lam, m, inverse = own[0], own[1] * alpha * alpha, 1 / alpha
        for a in range(9):
            F[a] = inverse * numbers[q, a]
        invert(F, g)
        r, rate = 1 / 3 * m * contract(F, F), 2 / 3 * (swelling - contract(g, x[q]))
        dr = r * rate + 2 / 3 * m * contract(F, x[q])
        for a in range(9):
            y[q, a] = m * (x[q, a] + rate * F[a]) - dr * g[a]
        add_turned(r, g, x[q], y[q])
        p += shares[q] * (r - own[1] + 0.5 * lam * (J0 * J0 - 1))
        dp += shares[q] * (dr + lam * J0 * J0 * swelling)
    for a in range(9):
        common[a] = dp * g0[a]
    add_turned(0 - p, g0, mean, common)
    for q in range(len(shares)):
        for a in range(9):
            y[q, a] += common[a]


@helper
def multiply_compact(stored: PackedNumbers, batch: int, shares: Floats, x: Lanes, y: Lanes) -> None:
    """Do as ``multiply_batch``. This may overwrite ``x``."""
    finite, fbar, numbers, table = stored[0], stored[1], lanes(stored[2])[batch], lanes(stored[3])
    rows = table[min(batch, len(table) - 1)]
    for k in range(numbers.size):
        prefetch(numbers, (numbers.size + k) * WIDTH)
    if finite and fbar:
        _neo_hookean_fbar(numbers, rows, shares, x, y)
        return
    if fbar:
        _level_traces(shares, x)
    for q in range(len(shares)):
        _multiply_point(finite, numbers[q], rows[min(q, len(rows) - 1)], x[q], y[q])
    if fbar:
        _level_traces(shares, y)


@partial(kernel, allocates=False)
def _matrices(finite: bool, numbers: Floats, table: Floats, result: Floats) -> None:
    """Set the transposed tangents of one point in each cell."""
    unit = scratch(1, 9)[0]
    for b in range(len(result)):
        own = lanes(table)[min(b, len(table) - 1)]
        for column in range(9):
            for a in range(9):
                unit[a] = splat(a == column)
            _multiply_point(finite, lanes(numbers)[b], own, unit, lanes(result)[b, column])


@partial(kernel, allocates=False)
def _pack(numbers: Floats, batches: Floats) -> None:
    """Do as ``to_batches``, in place."""
    for b in range(len(batches)):
        for lane in range(WIDTH):
            own = numbers[min(b * WIDTH + lane, len(numbers) - 1)]
            for k in range(len(own)):
                batches[b, k, lane] = own[k]


class CompactTangents(Summaries):
    """Those of J2 plasticity or of the neo-Hookean law. Every ``part`` must start with a batch.

    Args:
        layout: The points.
        cells: How many cells there are.
        numbers: How many numbers the law has.
        constants: How many cells, and how many points in each, have constants of their own.

    Attributes:
        stored: The arrays, for ``multiply_compact``.
    """

    def __init__(
        self, layout: Layout, cells: int, numbers: int, constants: tuple[int, int]
    ) -> None:
        super().__init__(layout)
        self._finite, fbar = layout.kinematics == FINITE_STRAIN, layout.operator.couples
        self._numbers = empty_batches(cells, layout.points, numbers + (self._finite and fbar))
        self._table, self._shared = empty_batches(*constants, 3), constants[0] == 1
        self.stored: PackedNumbers = (self._finite, fbar, self._numbers, self._table)

    def store(self, part: slice, volumes: Floats, numbers: Floats, table: Floats) -> None:
        """Keep the numbers, and the law's ``table``, which has one row or one for each point."""
        (cells, points), batches = volumes.shape, _batches(part)
        own = self._numbers[batches]
        _pack(dense(numbers).reshape(cells, -1), own.reshape(len(own), -1, WIDTH))
        constants = self._table[slice(1) if self._shared else batches]
        rows = table.reshape(-1, min(len(table), points), table.shape[1])
        constants[:, :, :2] = to_batches(
            rows[: 1 if self._shared else None, : constants.shape[1], :2]
        )
        constants[:, :, 2] = 0
        # The preconditioner needs only about the mean tangent, so one point stands for its cell.
        matrices = np.empty((len(own), 9, 9, WIDTH))
        _matrices(self._finite, own[:, -1].copy(), constants[:, -1].copy(), matrices)
        weights = np.zeros((len(own), WIDTH))
        weights.ravel()[:cells] = volumes.sum(axis=1)
        integral = (matrices.reshape(-1, 81, WIDTH) @ weights[..., None]).sum(axis=0).reshape(9, 9)
        self.record(part, integral, np.abs(matrices[:, ::8, ::8]).max())

    def numbers(self, part: slice) -> Floats:
        """Return the last numbers, a row for each point."""
        rows = from_batches(self._numbers[_batches(part)], part.stop - part.start)
        return rows.reshape(-1, rows.shape[2])

    def stiffen(self, volumes: Floats, moduli: Floats) -> None:
        """Add an isotropic stiffness to all tangents; ``moduli`` is ``(cells, 1)``."""
        self._table[:, :, 2] += to_batches(moduli[: 1 if self._shared else None])
        self.record_stiffening(volumes, moduli)


def _batches(part: slice) -> slice:
    return slice(part.start // WIDTH, -(-part.stop // WIDTH))
