"""Section 4.3: the stiffness of a cell as its sphere grows. LET follows it continuously."""

import numpy as np
from study import STYLES, Study, solved

import dolfinx_let as let

study = Study("growing_sphere", __doc__)
glass, resin = let.LinearElastic(E=10, nu=0.3), let.LinearElastic(E=1, nu=0.2)


def composite(diameter: float) -> let.Composite:
    """Return the central sphere in its matrix."""
    return let.Composite(resin, [(let.Sphere((0.5, 0.5, 0.5), diameter / 2), glass)])


def young_modulus(cell: let.UnitCell) -> float:
    """Return E100. The cell is cubic, so one load gives both C11 and C12."""
    [step] = cell.load(strain={"xx": 1})
    C11, C12 = step.stress[0, 0], step.stress[1, 1]
    return C11 - 2 * C12**2 / (C11 + C12)


def sweep(n: int, method: str, diameters: np.ndarray) -> dict[str, object]:
    """Move the interface through one grid."""
    cell, moduli = let.UnitCell(let.Grid((1, 1, 1), n), composite(diameters[0]), method=method), []
    for diameter in diameters:
        cell.move(composite(diameter))
        moduli.append(young_modulus(cell))
    return {"D": diameters, "E100": moduli}


def derivative(n: int, diameters: np.ndarray) -> list[float]:
    """Return ∂E100/∂D of LET, from that of the stiffness."""
    cell, slopes = let.UnitCell(let.Grid((1, 1, 1), n), composite(diameters[0])), []
    for diameter in diameters:
        cell.move(composite(diameter))
        strain = cell.stiffness().compliance[0]
        slopes.append(
            strain @ cell.stiffness_derivative(composite, diameter) @ strain / strain[0] ** 2
        )
    return slopes


def conforming(n: int) -> float:
    """Return E100 at D = 0.8 from curved tetrahedra that follow the sphere."""
    meshed = let.conforming_mesh(let.Grid((1, 1, 1), n), composite(0.8), degree=2)
    return young_modulus(let.UnitCell(*meshed))


n, methods = study.size(8, 20, 20), ("let", "ela", "gpla")
ranges = {
    "wide": np.linspace(0.6, 0.9, study.size(7, 61, 151)),
    "inset": np.linspace(0.78, study.size(0.86, 0.8, 0.8), study.size(21, 41, 101)),
}
reference = study.run("conforming", study.size(6, 10, 16), conforming)
with study.figure("modulus", 1, 3) as axes:
    for panel, (name, diameters) in zip(axes, ranges.items(), strict=False):
        runs = solved({m: study.run(f"{name} {m}", n, sweep, m, diameters) for m in methods})
        for method, run in runs.items():
            panel.plot(run["D"], run["E100"], **STYLES[method] | {"marker": ""})
            if (name, method) == ("wide", "let"):
                D, slope = np.array(run["D"]), np.diff(run["E100"]) / np.diff(run["D"])
                middles = (D[1:] + D[:-1]) / 2
                axes[2].plot(middles, slope, color="tab:red", label="differences")
                if exact := study.run("derivative", n, derivative, middles):
                    axes[2].plot(middles, exact, ".", color="black", markersize=3, label="exact")
                axes[2].legend()
        if reference:
            panel.plot(0.8, reference, linestyle="", **STYLES["conforming"])
        panel.set(xlabel="D / L", ylabel="$E_{100}$")
    axes[2].set(xlabel="D / L", ylabel="$∂E_{100} / ∂D$")
    axes[0].legend()
