"""A result in words."""

from typing import Any

import numpy as np

from dolfinx_let._homogenization.stiffness import Stiffness
from dolfinx_let._materials.tensors import VOIGT

_MOST_ROWS = 12


def _listed(title: str, values: dict[str, float]) -> str:
    return f"{title:<18}" + "   ".join(f"{name} {value:.6g}" for name, value in values.items())


def fraction_lines(fractions: dict[str, float]) -> list[str]:
    """Return the volume fractions, one material a line."""
    width = max(map(len, fractions))
    return ["Volume fractions", *(f"  {k:<{width}}  {v:.6f}" for k, v in fractions.items())]


def _stiffness_lines(stiffness: Stiffness, dim: int) -> list[str]:
    axes = np.eye(dim)
    pairs = {"xyz"[i] + "xyz"[j]: (axes[i], axes[j]) for i, j in VOIGT[dim] if i != j}
    plane = " in plane strain" if dim == 2 else ""
    return [
        f"Effective stiffness{plane} (engineering shear strains)",
        str(stiffness),
        "",
        _listed("Young's moduli", {"xyz"[i]: stiffness.young_modulus(axes[i]) for i in range(dim)}),
        _listed("Shear moduli", {k: stiffness.shear_modulus(*v) for k, v in pairs.items()}),
        _listed("Poisson's ratios", {k: stiffness.poisson_ratio(*v) for k, v in pairs.items()}),
        f"{'Bulk modulus':<18}{stiffness.bulk_modulus:.6g}",
    ]


def _step_lines(steps: list[dict[str, Any]], dim: int) -> list[str]:
    components = VOIGT[3] if dim == 3 else (*VOIGT[2][:2], (2, 2), VOIGT[2][2])
    header = "".join(f"{'xyz'[i] + 'xyz'[j]:>12}" for i, j in components)
    lines = ["Mean Cauchy stress", f"step{header}  iterations"]
    for k in np.unique(np.linspace(0, len(steps) - 1, _MOST_ROWS).round().astype(int)):
        stress = np.array(steps[k]["stress"])
        stress[np.abs(stress) < 1e-7 * np.abs(stress).max()] = 0
        row = "".join(f"{stress[index]:12.5g}" for index in components)
        lines.append(f"{k + 1:4}{row}{steps[k]['iterations']:12}")
    return lines


def summary(result: dict[str, Any]) -> str:
    """Return what a reader wants to know of a result."""
    cells, ranks = result["cells"], result["ranks"]
    sections = [
        [
            f"{'×'.join(map(str, cells))} cells, {result['backend']} back end, "
            f"{ranks} rank{'s' * (ranks > 1)}, {result['timings']['total']:.1f} s"
        ],
        fraction_lines(result["fractions"]),
    ]
    if "stiffness" in result:
        sections.append(_stiffness_lines(Stiffness(result["stiffness"]), len(cells)))
    if result.get("steps"):
        sections.append(_step_lines(result["steps"], len(cells)))
    return "\n\n".join("\n".join(lines) for lines in sections)
