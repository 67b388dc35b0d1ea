"""One solve of many grains, or of one sphere, as a process of its own. Prints its iterations."""

import sys
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import dolfinx_let as let

cells, law, count = int(sys.argv[1]), sys.argv[2], int(sys.argv[3])
grid, sphere = let.Grid((1, 1, 1), cells), let.Sphere((0.5, 0.5, 0.5), 0.4)
rng = np.random.default_rng(0)


def metal() -> let.J2:
    """Return one of many alike."""
    E, strength = 100 + 50 * rng.random(), 0.2 + 0.1 * rng.random()
    return let.J2(E=E, nu=0.3, yield_stress=strength, hardening=1)


def composite(material: Any, particle: Any) -> let.Composite:
    """Return the grains, or with none the sphere."""
    if not count:
        return let.Composite(material, [(sphere, particle)])
    return let.Composite.from_grains(let.random_grains((1, 1, 1), count), material)


if law == "elastic":
    copper = let.LinearElastic(C11=168.4, C12=121.4, C44=75.4)
    let.UnitCell(grid, composite(copper, None)).stiffness()
    sys.exit()
if law == "j2":
    made = composite(metal(), let.LinearElastic(E=400, nu=0.2))
    if count:
        x = (np.indices((2 * cells,) * 3).T + 0.5) / (2 * cells)
        labels = KDTree(rng.random((count, 3)), boxsize=1).query(x)[1]
        image = let.Image(labels, voxel_size=0.5 / cells)
        made = let.Composite.from_labels(image, {k: metal() for k in range(count)})
    load: dict[str, Any] = {"strain": {"xy": 0.003}}
else:
    slip = {"reference_rate": 1e-3, "rate_exponent": 20, "slip_resistance": 31, "hardening": 75}
    aluminium = let.CrystalPlasticity(
        lattice="fcc", C11=106750, C12=60410, C44=28340, orientation=(10, 40, 70), **slip
    )
    made, load = composite(aluminium, let.NeoHookean(E=4e5, nu=0.2)), {"F": {"xy": 0.002}}
steps = let.UnitCell(grid, made, fbar=True, rtol=1e-5).load(**load, steps=2)
print([(step.iterations, step.linear_iterations) for step in steps])
