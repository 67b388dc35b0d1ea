"""The stiffness of fifty random spheres, printed as JSON.

Usage: pack.py ROUTE CELLS, where ROUTE is a key of ``ROUTES``.
"""

import json
import sys

import numpy as np
from sphere import MATRIX, RTOL, SPHERE

import dolfinx_let as let

# Options for LET, or the degree of a conforming mesh.
ROUTES = {
    "let": {},
    "let-exact": {"fractions": "exact", "integration": "reduced"},
    "linear-mesh": 1,
    "quadratic-mesh": 2,
}


def composite() -> let.Composite:
    """Return 30 % of spheres, moved so that none grazes a face, where gmsh would fail."""
    spheres = let.random_spheres([1, 1, 1], 50, fraction=0.3, gap=0.03)
    shifts = np.linspace(0, 1, 1000)[:, None, None]
    distances = np.abs((spheres.centers + shifts + 0.5) % 1 - 0.5)
    best = np.abs(distances - spheres.radii[0]).min(axis=1).argmax(axis=0)
    moved = let.Spheres(spheres.centers + shifts.ravel()[best], spheres.radii)
    return let.Composite(let.LinearElastic(**MATRIX), [(moved, let.LinearElastic(**SPHERE))])


if __name__ == "__main__":
    route, grid = ROUTES[sys.argv[1]], let.Grid([1, 1, 1], int(sys.argv[2]))
    if isinstance(route, dict):
        cell = let.UnitCell(grid, composite(), rtol=RTOL, **route)
    else:
        cell = let.UnitCell(*let.conforming_mesh(grid, composite(), degree=route), rtol=RTOL)
    print(json.dumps(cell.stiffness().voigt.tolist()))
