"""Six stiff discs at 50 % in a soft matrix: LET, split cells and a conforming mesh.

The discs are a thousand times stiffer, and some are less than a cell apart. LET bridges those gaps.
Split cells keep them open on the same grid, and give the stress of the conforming mesh.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from study import Study

import dolfinx_let as let

study = Study("packed_cell", __doc__)
discs = let.read_spheres(Path(__file__).parent / "cases/six_discs.txt")
resin, ceramic = let.LinearElastic(E=1, nu=0.35), let.LinearElastic(E=1000, nu=0.2)
composite = let.Composite(resin, [(discs, ceramic)])
n = study.size(24, 32, 64)
grid = let.Grid((1, 1), n)

cells = {
    f"LET, {n}²": let.UnitCell(grid, composite, fractions="exact", integration="reduced"),
    f"Split cells, {n}²": let.UnitCell(grid, composite, method="split"),
    "Conforming mesh": let.UnitCell(
        *let.conforming_mesh(let.Grid((1, 1), 3 * n), composite, degree=2)
    ),
}

line = (np.arange(500) + 0.5) / 500
pixels = np.stack(np.meshgrid(line, line), axis=-1)
in_disc = KDTree(discs.centers % 1, boxsize=1).query(pixels)[0] < discs.radii[0]


def stress_map(cell: Any) -> np.ndarray:
    """Give each pixel the von Mises stress of its own material's mean in the nearest cell."""
    image = np.empty(in_disc.shape)
    for material, own in (ceramic, in_disc), (resin, ~in_disc):
        fields = cell.fields(material, gather=True)
        x, mean = (
            fields.per_cell(fields.x).reshape(-1, 2),
            fields.per_cell(fields.stress).reshape(-1, 3, 3),
        )
        deviator = mean - np.einsum("nii,jk->njk", mean, np.eye(3)) / 3
        stress = np.sqrt(1.5) * np.linalg.norm(deviator, axis=(1, 2))
        known = np.isfinite(stress)
        image[own] = stress[known][KDTree(x[known]).query(pixels[own])[1]]
    return image


stiffness = {name: cell.load(strain={"xx": 1})[0].stress[0, 0] for name, cell in cells.items()}
maps = {name: stress_map(cell) for name, cell in cells.items()}
true, largest = stiffness["Conforming mesh"], np.quantile(maps["Conforming mesh"], 0.998)
with study.figure("stress", 1, 3) as row:
    for axes, (name, image) in zip(row, maps.items(), strict=True):
        error = np.abs(image - maps["Conforming mesh"]).mean() / maps["Conforming mesh"].mean()
        study.record(name, {"C11": stiffness[name], "stress error": error})
        study.say(
            f"{name}: C11 = {stiffness[name]:.4f}, {100 * (stiffness[name] / true - 1):+.2f} %"
        )
        shown = axes.imshow(
            image, origin="lower", extent=(0, 1, 0, 1), cmap="inferno", vmin=0, vmax=largest
        )
        axes.set(title=f"{name}: C₁₁ = {stiffness[name]:.3f}", xticks=[], yticks=[])
    row[0].figure.colorbar(shown, ax=row, label="von Mises stress at unit strain", extend="max")
