"""Section 4.5: a disc that yields early. The response should not depend on where it lies."""

import warnings

from mpi4py import MPI

import numpy as np
from study import STYLES, Study, solved

import dolfinx_let as let

study = Study("plastic_cell", __doc__)
disc = let.FiniteJ2(E=70000, nu=0.25, yield_stress=70, hardening=2000)
matrix = let.FiniteJ2(E=70000, nu=0.25, yield_stress=120, hardening=2000)
POSITIONS = 2 * np.random.default_rng(2024).random((100, 2))
LOADS = np.linspace(0, 0.004, 11)
METHODS, MODES = ("let", "ela", "gpla"), ("shear", "tension")

# ELA often misses the disc on the coarsest grid, which is part of the result.
warnings.filterwarnings("ignore", "the mesh misses")


def composite(center: np.ndarray) -> let.Composite:
    """Return the disc in its matrix. Where it crosses an edge, it comes back in opposite."""
    return let.Composite(matrix, [(let.Sphere(center, 0.6), disc)])


def curve(cell: let.UnitCell, mode: str) -> list[float]:
    """Return σxy in simple shear, or σxx in isochoric tension."""
    for load in LOADS[1:]:
        cell.load(F={"xy": load} if mode == "shear" else {"xx": 1 + load, "yy": 1 / (1 + load)})
    return [0.0] + [step.stress[0, int(mode == "shear")] for step in cell.steps]


def curves(n: int, method: str, mode: str, positions: np.ndarray) -> list[list[float]]:
    """Return the curve for each position. The cells are small, so each rank takes whole ones."""
    own = []
    for center in np.array_split(positions, study.comm.size)[study.comm.rank]:
        grid = let.Grid((2, 2), n)
        cell = let.UnitCell(grid, composite(center), method=method, rtol=1e-5, comm=MPI.COMM_SELF)
        own.append(curve(cell, mode))
    return [values for part in study.comm.allgather(own) for values in part]


def conforming(n: int, mode: str) -> list[float]:
    """Return the curve from curved second-order triangles that follow the disc."""
    meshed = let.conforming_mesh(let.Grid((2, 2), n), composite(np.ones(2)), degree=2)
    return curve(let.UnitCell(*meshed, rtol=1e-6), mode)


def ensemble(n: int, method: str, mode: str) -> np.ndarray | None:
    """Return all curves that are to be had. They are recorded in batches, to resume from."""
    count, size = study.size(10, 100 if n == 4 else 10, 100), 10 if n <= 64 else 1
    batches = {}
    for start in range(0, count, size):
        name, positions = f"{mode} {method} first={start}", POSITIONS[start : start + size]
        batches[start] = study.run(name, n, curves, method, mode, positions)
    return np.concatenate(list(found.values())) if (found := solved(batches)) else None


references = {}
for mode in MODES:
    meshes = study.size([8, 16], [16, 32], [16, 32, 64, 128])
    references[mode] = list(
        solved({n: study.run(f"{mode} conforming", n, conforming, mode) for n in meshes}).values()
    )

sizes, coarse = 2 ** np.arange(*study.size((2, 4), (1, 5), (1, 9))), {}
with study.figure("convergence", 1, 2) as axes:
    for panel, mode in zip(axes, MODES, strict=True):
        for shift, method in zip((1, 0.93, 1.07), METHODS, strict=True):
            runs = solved({int(n): ensemble(int(n), method, mode) for n in sizes})
            ends = {n: (run[:, -1].mean(), run[:, -1].std(), len(run)) for n, run in runs.items()}
            study.record(f"{mode} {method}: mean, deviation and count at the last load", ends)
            mean, deviation, _ = np.reshape(list(ends.values()), (-1, 3)).T
            h = shift * 2 / np.array(list(ends))
            panel.errorbar(h, mean, 3 * deviation, capsize=2, markersize=4, **STYLES[method])
            coarse[mode, method] = runs.get(4)
        for reference in references[mode][-1:]:
            panel.axhline(reference[-1], color="black", linewidth=1, label="conforming")
        panel.set(xlabel="h", ylabel="stress at 0.004, mean ± 3σ", title=mode, xscale="log")
    axes[0].legend()

with study.figure("spread", 1, 3, sharey=True) as axes:
    for panel, method in zip(axes, METHODS, strict=True):
        if (run := coarse["shear", method]) is not None:
            mean, spread, color = run.mean(axis=0), 3 * run.std(axis=0), STYLES[method]["color"]
            panel.fill_between(LOADS, mean - spread, mean + spread, color=color, alpha=0.25)
            panel.plot(LOADS, mean, **STYLES[method] | {"marker": ""})
        for reference in references["shear"][-1:]:
            panel.plot(LOADS, reference, "k--", label="conforming")
        panel.set(xlabel="γ", ylabel="$σ_{12}$, mean ± 3σ", title="4×4 cells", xticks=LOADS[::5])
        panel.legend()

if not study.options.only:
    with study.figure("stress", 1, 3) as axes:
        for panel, n in zip(axes, study.size((4, 8, 16), (16, 32, 64), (16, 64, 256)), strict=True):
            cell = let.UnitCell(let.Grid((2, 2), n), composite(np.array([0.87, 1.21])), rtol=1e-5)
            curve(cell, "shear")
            fields = cell.fields(gather=True)
            x = np.indices((n + 1, n + 1)) * 2 / n + 20 * np.moveaxis(cell.displacement(), -1, 0)
            image = panel.pcolormesh(*x, fields.per_cell(fields.stress[:, 0, 1]), vmin=40, vmax=72)
            panel.set(aspect=1, xlabel="x", ylabel="y", title=f"LET, {n}×{n}; displacements × 20")
        panel.figure.colorbar(image, ax=axes, label="$σ_{12}$")
