"""A first unit cell: a glass sphere in resin, on a grid that knows nothing of the sphere.

This uses the paper's method, which is 1 % too stiff here. docs/accuracy.md shows how to do better.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import dolfinx_let as let

glass, resin = let.LinearElastic(E=10, nu=0.3), let.LinearElastic(E=1, nu=0.2)
composite = let.Composite(resin, [(let.Sphere((0.5, 0.5, 0.5), 0.4), glass)])
cell = let.UnitCell(let.Grid(size=(1, 1, 1), cells=32), composite)
stiffness = cell.stiffness()

# Local fields need a load. Inside a cut cell, each phase has its own stress.
cell.load(strain={"xx": 0.01})
whole, matrix = cell.fields(gather=True), cell.fields(resin, gather=True)
fraction = 1 - np.bincount(matrix.cell, matrix.volume, 32**3).reshape(32, 32, 32) * 32**3

if MPI.COMM_WORLD.rank == 0:
    print(f"Effective stiffness by LET, the paper's method\n{stiffness}\n")
    print(f"Young's modulus along (1, 0, 0): {stiffness.young_modulus((1, 0, 0)):.4f}")
    print(f"Young's modulus along (1, 1, 1): {stiffness.young_modulus((1, 1, 1)):.4f}")

    figure = Figure(figsize=(11, 3.1), layout="constrained")
    panels = {
        "Glass in each cell": (fraction, "Blues"),
        "Von Mises stress at 1 % strain": (whole.per_cell(whole.von_mises), "inferno"),
        "The same, in the resin alone": (matrix.per_cell(matrix.von_mises), "inferno"),
    }
    for axes, (title, (values, colors)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        image = axes.imshow(values[:, :, 16].T, origin="lower", extent=(0, 1, 0, 1), cmap=colors)
        figure.colorbar(image)
        axes.set(title=title, xlabel="x", ylabel="y")
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "unit_cell.png", dpi=90)
    print(f"Wrote {folder / 'unit_cell.png'}")
