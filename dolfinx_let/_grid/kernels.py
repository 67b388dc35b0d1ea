"""Moving nodal values into rows of cells and back, compiled.

``first`` holds the index of each cell's first entry in the padded nodal array, and ``offsets`` the
distances from there to all its entries. Both are unsigned, which spares a test for each access.
"""

import numpy as np
from numba import njit

from dolfinx_let._arrays import Floats, Indices


@njit(cache=True)
def gather(nodal: Floats, first: Indices, offsets: Indices) -> Floats:
    """Return the cells' values, ``(cells, entries)``."""
    rows = np.empty((len(first), len(offsets)))
    for c in range(len(first)):
        for a in range(len(offsets)):
            rows[c, a] = nodal[first[c] + offsets[a]]
    return rows


@njit(cache=True)
def scatter(rows: Floats, first: Indices, offsets: Indices, nodal: Floats) -> None:
    """Add the cells' values to the nodes."""
    for c in range(len(first)):
        for a in range(len(offsets)):
            nodal[first[c] + offsets[a]] += rows[c, a]
