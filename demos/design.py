"""Shapes found by their derivatives: the stiffest hole, and a cell that does not expand along x."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize
from study import Study

import dolfinx_let as let

study = Study("design", __doc__)

POROSITY, solid, pore = 0.4, let.LinearElastic(E=1000, nu=0.3), let.Void()
epoxy = let.LinearElastic(E=3, nu=0.35, expansion=60)  # In GPa, and in millionths a kelvin.
ceramic = let.LinearElastic(E=90, nu=0.3, expansion=-9)  # Like zirconium tungstate.


def following(cell: let.UnitCell, composite_of: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return a function that moves the cell to a design, unless it is there already."""
    last = [None]

    def at(design: np.ndarray) -> let.UnitCell:
        if not np.array_equal(design, last[0]):
            cell.move(composite_of(design))
            last[0] = design.copy()
        return cell

    return at


def radius(modes: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Return the outline of a hole with a square's symmetry."""
    return np.cos(4 * np.multiply.outer(angle, np.arange(len(modes)))) @ modes


def holed(modes: np.ndarray) -> let.Composite:
    """Return the plate with that hole."""

    def level_set(x: np.ndarray) -> np.ndarray:
        return np.hypot(x[0], x[1]) - radius(modes, np.arctan2(x[1], x[0]))

    return let.Composite(solid, [(level_set, pore)])


def plate(n: int, modes: np.ndarray) -> let.UnitCell:
    """Return its unit cell."""
    return let.UnitCell(let.Grid((1, 1), n, origin=(-0.5, -0.5)), holed(modes), method="split")


def bound(porosity: float) -> float:
    """Return Hashin and Shtrikman's bulk modulus in plane strain, which Vigdergauz's hole has."""
    G = 1000 / 2.6
    K = G / 0.4
    return K * G * (1 - porosity) / (G + porosity * K)


def stiffest_hole(n: int) -> dict[str, Any]:
    """Raise the bulk modulus at a fixed porosity, from a circle."""
    circle = np.array([np.sqrt(POROSITY / np.pi), 0, 0, 0])
    at, scale = following(plate(n, circle), holed), -100 / bound(POROSITY)
    found = minimize(
        lambda modes: scale * at(modes).stiffness().voigt[:2, :2].mean(),
        circle,
        jac=lambda modes: (
            scale * at(modes).stiffness_derivative(holed, modes)[:, :2, :2].mean((1, 2))
        ),
        method="SLSQP",
        bounds=[(0.3, 0.4)] + [(-0.03, 0.03)] * 3,
        constraints={
            "type": "eq",
            "fun": lambda modes: at(modes).fractions[pore] - POROSITY,
            "jac": lambda modes: at(modes).fractions_derivative(holed, modes)[pore],
        },
        options={"ftol": 1e-4},
    )

    def share(cells: int, modes: np.ndarray) -> float:
        cell = plate(cells, modes)
        return cell.stiffness().bulk_modulus / bound(cell.fractions[pore])

    checks = {
        "circle": share(4 * n, circle),
        "own grid": share(n, found.x),
        "finer": share(4 * n, found.x),
    }
    return {"modes": found.x, "iterations": found.nit, "share of the bound": checks}


def no_expansion(n: int) -> dict[str, Any]:
    """Change a gyroid a little, at a fixed fraction, until it does not expand along x."""
    grid = let.Grid((1, 1, 1), study.size(4, 6, 6))
    start = let.Gyroid(1.0, level=-0.45)((np.indices(grid.cells) + 0.3) / grid.cells[0]) * 10
    shapes = []

    def composite_of(values: np.ndarray) -> let.Composite:
        shapes.append(let.NodalLevelSet(grid, values.reshape(grid.cells)))
        return let.Composite(epoxy, [(shapes[-1], ceramic)])

    def cell_of(cells: int, values: np.ndarray) -> let.UnitCell:
        return let.UnitCell(
            let.Grid((1, 1, 1), cells), composite_of(values), method="split", rtol=1e-6
        )

    first = cell_of(n, start)
    before, fraction = np.diag(first.thermal_expansion()), first.fractions[ceramic]
    at = following(first, composite_of)

    def misses(values: np.ndarray) -> np.ndarray:
        cell = at(values)
        return np.array([cell.thermal_expansion()[0, 0] / 60, cell.fractions[ceramic] - fraction])

    def slopes(values: np.ndarray) -> np.ndarray:
        cell = at(values)
        expansion = cell.thermal_expansion_derivative(shapes[-1])[..., 0, 0] / 60
        return np.reshape([expansion, cell.fractions_derivative(shapes[-1])[ceramic]], (2, -1))

    def stop_once_met(values: np.ndarray) -> None:
        if np.abs(misses(values)).max() < 5e-4:
            raise StopIteration

    found = minimize(
        lambda values: (((values - start.ravel()) ** 2).sum() / 2, values - start.ravel()),
        start.ravel(),
        jac=True,
        method="SLSQP",
        constraints={"type": "eq", "fun": misses, "jac": slopes},
        callback=stop_once_met,
    )
    after, finer = np.diag(at(found.x).thermal_expansion()), cell_of(2 * n, found.x)
    return {
        "values": found.x.reshape(grid.cells),
        "start": start,
        "iterations": found.nit,
        "fractions": [fraction, finer.fractions[ceramic]],
        "expansion": {
            "gyroid": before,
            "own grid": after,
            "finer": np.diag(finer.thermal_expansion()),
        },
    }


hole = study.run("hole", study.size(21, 31, 63), stiffest_hole)
cell = study.run("expansion", study.size(8, 12, 24), no_expansion)
if hole and cell:
    study.say(f"Share of the bound: {hole['share of the bound']}\nExpansion: {cell['expansion']}")
    with study.figure("design", 1, 3) as axes:
        angle = np.linspace(0, 2 * np.pi, 241)
        for name, modes in ("circle", [np.sqrt(POROSITY / np.pi)]), ("stiffest", hole["modes"]):
            outline = radius(np.array(modes), angle)
            axes[0].plot(outline * np.cos(angle), outline * np.sin(angle), label=name)
        axes[0].set(xlim=(-0.5, 0.5), ylim=(-0.5, 0.5), aspect="equal", title="The hole")
        axes[0].legend(loc="center")
        for k, (name, title) in enumerate(
            {"start": "Gyroid", "values": "No expansion along x"}.items(), 1
        ):
            values = np.array(cell[name])
            shape = let.NodalLevelSet(let.Grid((1, 1, 1), values.shape), values)
            share = (shape((np.indices((32, 96, 96)).T / (32, 96, 96)).T) < 0).mean(axis=0)
            image = axes[k].imshow(share.T, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=1)
            axes[k].set(xlabel="y", ylabel="z", title=title)
        axes[2].figure.colorbar(image, label="share of ceramic along x")
