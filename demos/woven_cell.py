"""Section 4.4: four interlaced neo-Hookean fibres in a matrix a hundred times softer."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from study import STYLES, Study, solved

import dolfinx_let as let

study = Study("woven_cell", __doc__)
fibre, matrix = let.NeoHookean(E=100, nu=0.45), let.NeoHookean(E=1, nu=0.45)
composite = let.Composite(matrix, [(let.Weave(center=(0, 0, 0), period=2), fibre)])

# The directions s and n of the reported stress s·σn, and the loads.
X, Y, _ = np.eye(3)
MODES = {
    "tension": (X, X, np.linspace(0, 0.8, 9)),
    "shear1": (X, Y, np.linspace(0, 0.7, 8)),
    "shear2": ((X + Y) / 2**0.5, (Y - X) / 2**0.5, np.linspace(0, 0.7, 8)),
}


def cell_of(n: int, method: str) -> let.UnitCell:
    """Return the unloaded cell."""
    grid = let.Grid(size=(2, 2, 0.7), cells=(n, n, n // 2), origin=(-1, -1, -0.35))
    return let.UnitCell(grid, composite, method=method, fbar=True, rtol=1e-5)


def deform(n: int, method: str, mode: str) -> let.UnitCell:
    """Take the cell through a mode's loads, or as far as it has an equilibrium."""
    cell, (s, normal, loads) = cell_of(n, method), MODES[mode]
    try:
        for load in loads[1:]:
            if mode == "tension":
                cell.load(F=np.diag([1 + load, (1 + load) ** -0.5, (1 + load) ** -0.5]))
            else:
                cell.load(F=np.eye(3) + load * np.outer(s, normal))
    except let.ConvergenceError as error:
        study.say(f"  stopped: {error}")
    return cell


def curve(n: int, method: str, mode: str) -> dict[str, Any]:
    """Return the stress at each load that was reached."""
    cell, (s, normal, loads) = deform(n, method, mode), MODES[mode]
    stresses = [0.0] + [s @ step.stress @ normal for step in cell.steps]
    reached = len(stresses) == len(loads)
    return {
        "load": loads[: len(stresses)],
        "stress": stresses,
        "reached": reached,
        "fibre fraction": cell.fractions[fibre],
    }


sizes, shown = study.size([10], [10, 12], [10, 16, 20, 30, 40]), study.size(10, 12, 20)
with study.figure("response", 2, 3) as axes:
    for column, mode in enumerate(MODES):
        for method in ("let", "ela", "gpla"):
            meshes = sizes + [80] * (study.options.full and method != "gpla")
            runs = solved(
                {n: study.run(f"{mode} {method}", n, curve, method, mode) for n in meshes}
            )
            if shown in runs:
                axes[0, column].plot(
                    "load", "stress", data=runs[shown], markersize=4, **STYLES[method]
                )
            if 80 in runs:
                style = STYLES[method] | {"marker": "", "label": f"{method.upper()}, 80×80×40"}
                axes[0, column].plot("load", "stress", data=runs[80], linestyle="--", **style)
            ends = {2 / n: run["stress"][-1] for n, run in runs.items() if run["reached"]}
            axes[1, column].plot(list(ends), list(ends.values()), **STYLES[method])
        title = f"{mode}, {shown}×{shown}×{shown // 2}"
        axes[0, column].set(xlabel="ε" if mode == "tension" else "γ", ylabel="stress", title=title)
        axes[1, column].set(xlabel="h", ylabel="stress at the largest load", xlim=(0, 0.22))
        axes[0, column].legend()

if not study.options.only:
    n = min(study.size(6, 18, 40), study.options.up_to or 40)
    colors = ScalarMappable(LogNorm(0.03, 10), colormaps["inferno"])
    # The directions that point to the right and up in the picture.
    view = np.array([[0.97, 0.26, 0], [-0.2, 0.74, 0.64]])
    with study.figure("deformed", 2, 2) as axes:
        for panel, mode in zip(axes.flat, ["undeformed", *MODES], strict=True):
            cell = deform(n, "let", mode) if mode in MODES else cell_of(n, "let")
            if mode in MODES:
                fields = cell.fields(gather=True)
                shades, moved = (
                    colors.to_rgba(fields.per_cell(fields.energy).ravel()),
                    cell.displacement(),
                )
            else:
                shades, moved = (
                    colormaps["Blues"](0.15 + 0.8 * cell.cell_fractions(fibre).ravel()),
                    0,
                )
            # The top third is cut away, to show the fibres.
            shades = shades.reshape(n, n, n // 2, 4)[:, :, : n // 3]
            nodes = np.moveaxis(np.indices((n + 1, n + 1, n // 2 + 1)), 0, -1) * (2, 2, 1.4) / n
            x = (nodes + moved)[:, :, : n // 3 + 1] @ view.T
            for face in (np.s_[-1], np.s_[:, 0], np.s_[:, :, -1]):
                panel.pcolormesh(*np.moveaxis(x[face], -1, 0), shades[face])
            panel.set(title=mode if mode in MODES else "the fibres, in blue", aspect="equal")
            panel.use_sticky_edges = False
            panel.set_axis_off()
        panel.figure.colorbar(colors, ax=axes, label="energy density W", shrink=0.7)
