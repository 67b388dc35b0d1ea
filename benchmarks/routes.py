"""One route from a geometry to its answer, which is printed as JSON.

Usage: routes.py GEOMETRY ROUTE CELLS. The ``sphere`` gives E₁₀₀ from one load, and the ``pack`` of
fifty spheres its whole stiffness. In the ``stiff pack`` the contrast is 25. ROUTE is a key of
``ROUTES``.
"""

import json
import sys
from typing import Any

import numpy as np
from sphere import LOADS, MATRIX, RTOL, SPHERE, young_modulus

import dolfinx_let as let

# Options for the grid, or the degree of a conforming mesh.
ROUTES = {
    "LET": {},
    "LET, reduced": {"integration": "reduced"},
    "LET, exact and reduced": {"fractions": "exact", "integration": "reduced"},
    "split": {"method": "split"},
    "gmsh, first order": 1,
    "gmsh, second order": 2,
}


def pack() -> let.Spheres:
    """Return 30 % of spheres, moved so that none grazes a face, where gmsh would fail."""
    spheres = let.random_spheres([1, 1, 1], 50, fraction=0.3, gap=0.03)
    shifts = np.linspace(0, 1, 1000)[:, None, None]
    distances = np.abs((spheres.centers + shifts + 0.5) % 1 - 0.5)
    best = np.abs(distances - spheres.radii[0]).min(axis=1).argmax(axis=0)
    return let.Spheres(spheres.centers + shifts.ravel()[best], spheres.radii)


def answer(geometry: str, route: dict | int, n: int) -> Any:
    """Solve on cells of the size 1/n."""
    shape = pack() if "pack" in geometry else let.Sphere((0.5, 0.5, 0.5), 0.4)
    spheres = let.LinearElastic(**SPHERE | ({"E": 25} if geometry == "stiff pack" else {}))
    composite = let.Composite(let.LinearElastic(**MATRIX), [(shape, spheres)])
    grid = let.Grid([1, 1, 1], n)
    if isinstance(route, dict):
        cell = let.UnitCell(grid, composite, rtol=RTOL, **route)
    else:
        cell = let.UnitCell(*let.conforming_mesh(grid, composite, degree=route), rtol=RTOL)
    if "pack" in geometry:
        return cell.stiffness().voigt.tolist()
    return young_modulus(cell.load(strain={"xx": LOADS["linear-elastic"][2]})[0].stress)


if __name__ == "__main__":
    print(json.dumps(answer(sys.argv[1], ROUTES[sys.argv[2]], int(sys.argv[3]))))
