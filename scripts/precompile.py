"""Compile the kernels of linear 3D cells with spheres, so that the first runs start at once."""

import warnings

import dolfinx_let as let

warnings.simplefilter("ignore", let.AccuracyWarning)
glass, resin = let.LinearElastic(E=10, nu=0.3), let.LinearElastic(E=1, nu=0.2)
composite = let.Composite(resin, [(let.Sphere((0.5, 0.5, 0.5), 0.4), glass)])
for method in ("let", "split"):
    for cells in (8, 16):  # Small grids keep their preconditioner in double precision.
        cell = let.UnitCell(let.Grid((1, 1, 1), cells), composite, method=method)
        cell.stiffness()
        cell.load(strain={"xx": 1e-3})
        cell.fields(resin)
