"""Dense algebra at one point, for compiled code. LAPACK's overhead would exceed the arithmetic."""

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._kernels.compiled import helper


@helper
def multiply(a: Floats, b: Floats, out: Floats) -> None:
    """Set ``out`` to the product of two other 3×3 matrices."""
    for i in range(3):
        x, y, z = a[i, 0], a[i, 1], a[i, 2]
        for j in range(3):
            out[i, j] = x * b[0, j] + y * b[1, j] + z * b[2, j]


@helper
def factorize(matrix: Floats, pivots: Indices, size: int) -> None:
    """Replace the first ``size`` rows and columns by their LU factors, with partial pivoting."""
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > 10 * abs(matrix[best, k]):
                best = i
        pivots[k] = best
        if best != k:
            for j in range(size):
                matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        matrix[k, k] = inverse = 1 / matrix[k, k]
        for i in range(k + 1, size):
            matrix[i, k] = factor = matrix[i, k] * inverse
            for j in range(k + 1, size):
                matrix[i, j] -= factor * matrix[k, j]


@helper
def substitute(matrix: Floats, pivots: Indices, x: Floats, size: int) -> None:
    """Replace a right-hand side by the solution, for what ``factorize`` left."""
    for k in range(size):
        x[k], x[pivots[k]] = x[pivots[k]], x[k]
    for i in range(size):
        total = x[i]
        for j in range(i):
            total -= matrix[i, j] * x[j]
        x[i] = total
    for i in range(size - 1, -1, -1):
        total = x[i]
        for j in range(i + 1, size):
            total -= matrix[i, j] * x[j]
        x[i] = total * matrix[i, i]
