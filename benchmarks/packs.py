"""Two packed cells, whose limits come from second-order conforming meshes of three sizes.

Usage: packs.py CELLS LAW OPTIONS. This loads the twelve spheres, and prints the Krylov iterations
and the stress along x.
LAW is ``linear`` or ``plastic``, and OPTIONS are those of ``UnitCell`` in JSON.
"""

import json
import sys
from pathlib import Path

import dolfinx_let as let

TWELVE, SIX = (
    let.read_spheres(Path(__file__).parents[1] / "demos/cases" / name)
    for name in ("twelve_spheres.txt", "six_discs.txt")
)
EPOXY = let.LinearElastic(E=1, nu=0.35)

if __name__ == "__main__":
    plastic = sys.argv[2] == "plastic"
    matrix = let.J2(E=1, nu=0.35, yield_stress=0.003, hardening=0.02) if plastic else EPOXY
    composite = let.Composite(matrix, [(TWELVE, let.LinearElastic(E=25, nu=0.2))])
    grid = let.Grid((1, 1, 1), int(sys.argv[1]))
    cell = let.UnitCell(grid, composite, rtol=1e-6, **json.loads(sys.argv[3]))
    steps = cell.load(strain={"xy": 0.003}, steps=2) if plastic else cell.load(strain={"xx": 1})
    print(sum(step.linear_iterations for step in steps), steps[-1].stress[0, 0])
