"""Section 4.2: a compatible eigenstrain across a plane. Any stored energy is pure error."""

from typing import Any

from mpi4py import MPI  # noqa: F401 (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.collections import PolyCollection
from study import STYLES, Study, solved

import dolfinx_let as let

study = Study("eigenstrain", __doc__)
WIDTH, HEIGHT = 10.0, 15.0
METHODS = ("let", "ela", "gpla")


def solve(n: int, method: str, alpha: float, beta: float, contrast: float) -> tuple[Any, Any]:
    """Return the displacement and the local fields of the free plate. Angles are in degrees."""
    normal, a = (np.array([-np.sin(t), np.cos(t)]) for t in np.radians([alpha, alpha + beta]))
    jump = (np.outer(a, normal) + np.outer(normal, a)) / 2
    lower = let.LinearElastic(E=contrast**-0.5, nu=0.25)
    upper = let.LinearElastic(E=contrast**0.5, nu=0.25, eigenstrain=jump)
    composite = let.Composite(upper, [(let.HalfSpace((0, 0), normal), lower)])

    # Odd cell counts, so that the interface cuts cells at every angle.
    corner, cells = np.array([WIDTH, HEIGHT]) / 2, (n, 3 * n // 2 | 1)
    domain = mesh.create_rectangle(
        study.comm, [-corner, corner], cells, mesh.CellType.quadrilateral
    )
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    body = let.MaterialField(domain, composite, ufl.grad(u), method=method)
    let.Problem(ufl.inner(body.stress, ufl.grad(v)) * body.dx, u).solve()
    return u, body.fields()


def error(n: int, method: str, alpha: float, beta: float, contrast: float) -> dict[str, float]:
    """Return the stored energy, and its root for each unit length of interface."""
    _, fields = solve(n, method, alpha, beta, contrast)
    energy, angle = abs(study.integral(fields, fields.energy)), np.radians(alpha)
    length = 1 / max(np.cos(angle) / WIDTH, np.sin(angle) / HEIGHT)
    return {"energy": energy, "error": np.sqrt(energy / length)}


def errors(method: str, beta: float, cases: dict[float, tuple[float, float]]) -> dict[float, float]:
    """Return the errors of a sweep, whose cases are pairs of α and the contrast."""
    n, runs = study.size(11, 31, 101), {}
    for key, (alpha, contrast) in cases.items():
        name = f"{method} beta={beta} alpha={alpha:g} contrast={contrast:g}"
        runs[key] = study.run(name, n, error, method, alpha, beta, contrast)
    return {key: run["error"] for key, run in solved(runs).items()}


angles = {a: (a, 10) for a in study.size([0, 20, 90], range(0, 91, 5), range(0, 91, 5))}
contrasts = {c: (20, c) for c in np.logspace(-3, 3, study.size(4, 13, 13))}
with study.figure("sweeps", 2, 2) as axes:
    for row, beta in enumerate((0, 90)):
        for method in METHODS:
            for panel, cases in zip(axes[row], (angles, contrasts), strict=True):
                found = errors(method, beta, cases)
                panel.plot(list(found), list(found.values()), markersize=4, **STYLES[method])
        axes[row, 0].set(xlabel="α in degrees", ylabel="error", title=f"β = {beta}°, contrast 10")
        axes[row, 1].set(xlabel="$E_2/E_1$", xscale="log", title=f"β = {beta}°, α = 20°")
    legend = axes[0, 0].get_legend_handles_labels()
    axes[0, 0].figure.legend(*legend, loc="outside lower center", ncols=3, frameon=False)

with study.figure("energy", 1, 3) as axes:
    for panel, method in zip(axes, METHODS, strict=True):
        u, fields = solve(11, method, 20, 90, 10)
        energy = fields.per_cell(fields.energy)
        corners = u.function_space.dofmap.list[: len(energy), [0, 1, 3, 2]]
        x = u.function_space.tabulate_dof_coordinates()[:, :2] + 0.3 * u.x.array.reshape(-1, 2)
        quads, energy = (np.concatenate(study.comm.allgather(v)) for v in (x[corners], energy))
        cells = PolyCollection(quads, array=energy, clim=(0, 0.02), cmap="YlOrRd", edgecolor="0.6")
        panel.add_collection(cells)
        panel.set(aspect=1, title=STYLES[method]["label"])
        panel.autoscale()
    panel.figure.colorbar(cells, ax=axes, label="energy density", extend="max")
