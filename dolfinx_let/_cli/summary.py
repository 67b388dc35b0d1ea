"""A result in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._homogenization.stiffness import Stiffness, format_matrix
from dolfinx_let._materials.protocol import FINITE_STRAIN, strain_of
from dolfinx_let._materials.tensors import VOIGT, component_names
from dolfinx_let._points.layout import Layout

_MOST_ROWS = 12

_TABLES = {
    "strain": "Mean strain",
    "F": "Green–Lagrange strain of the mean F",
    "gradient": "Mean gradient",
    "stress": "Mean Cauchy stress",
    "flux": "Mean flux",
}


def _listed(title: str, values: dict[str, float]) -> str:
    words = {name: "undefined" if np.isnan(v) else f"{v:.6g}" for name, v in values.items()}
    return f"{title:<18}" + "   ".join(f"{name} {word}" for name, word in words.items())


def _level_lines(result: dict[str, Any], dim: int) -> list[str]:
    key = "conductivity" if "conductivity" in result["levels"][0] else "stiffness"
    names = component_names(dim, key == "conductivity")
    lines = [f"Diagonal of the {key} on each grid", "cells" + "".join(f"{n:>12}" for n in names)]
    for level in result["levels"]:
        lines.append(
            f"{max(level['cells']):5}" + "".join(f"{v:12.6g}" for v in np.diag(level[key]))
        )
    if "error" in result:
        lines.append(
            f"The result above is extrapolated; its estimated error is {result['error']:.1e}."
        )
    return lines


def format_size(size: Sequence[float]) -> str:
    """Return the edge lengths of a cell."""
    return " × ".join(f"{length:g}" for length in size)


def fraction_lines(fractions: dict[str, float]) -> list[str]:
    """Return the volume fractions, one material a line."""
    width = max(map(len, fractions))
    return ["Volume fractions", *(f"  {k:<{width}}  {v:.6f}" for k, v in fractions.items())]


def _stiffness_lines(stiffness: Stiffness, dim: int, plane_stress: bool) -> list[str]:
    axes = np.eye(dim)
    pairs = {"xyz"[i] + "xyz"[j]: (axes[i], axes[j]) for i, j in VOIGT[dim] if i != j}
    state, zero = ("stress", "σzz") if plane_stress else ("strain", "εzz")
    plane = f" in plane {state}" if dim == 2 else ""
    lines = [f"Effective stiffness{plane} (engineering shear strains)", str(stiffness), ""]
    return [
        *lines,
        *[f"In plane {state}, with {zero} = 0:"] * (dim == 2),
        _listed("Young's moduli", {"xyz"[i]: stiffness.young_modulus(axes[i]) for i in range(dim)}),
        _listed("Shear moduli", {k: stiffness.shear_modulus(*v) for k, v in pairs.items()}),
        _listed("Poisson's ratios", {k: stiffness.poisson_ratio(*v) for k, v in pairs.items()}),
        f"{'Bulk modulus':<18}{stiffness.bulk_modulus:.6g}",
    ]


def _bound_lines(bounds: dict[str, Any], found: Floats, dim: int, conducts: bool) -> list[str]:
    names = {
        "reuss": "Reuss",
        "hashin_shtrikman_lower": "Hashin–Shtrikman, lower",
        "found": "this cell",
        "hashin_shtrikman_upper": "Hashin–Shtrikman, upper",
        "voigt": "Voigt",
    }
    headings = ["mean k"] if conducts else ["bulk", "shear"]
    lines = [f"{'Bounds; means over uniform strains':<34}" + "".join(f"{h:>12}" for h in headings)]
    for key, name in names.items():
        if (matrix := (bounds | {"found": found}).get(key)) is not None:
            means = [np.trace(matrix) / dim]
            if not conducts:
                C = Stiffness(matrix).tensor
                bulk = np.einsum("iijj", C) / dim**2
                means = [bulk, (np.einsum("ijij", C) - dim * bulk) / (dim * dim + dim - 2)]
            # What is left of a lower bound with pores is the pores' token stiffness.
            means = [value * (value > 1e-8 * np.max(bounds["voigt"])) for value in means]
            lines.append(f"  {name:<32}" + "".join(f"{value:12.6g}" for value in means))
    if "hashin_shtrikman_lower" in bounds:
        lines.append("  An anisotropic, coarse or non-periodic cell can lie outside the inner two.")
    return lines


def _step_lines(steps: list[dict[str, Any]], dim: int, key: str, title: str) -> list[str]:
    """Tabulate one of the steps' tensors."""
    components: Sequence[tuple[int, ...]] = (
        VOIGT[3] if dim == 3 else ((0, 0), (1, 1), (2, 2), (0, 1))
    )
    if key in ("gradient", "flux"):
        components = [(i,) for i in range(dim)]
    header = "".join(f"{''.join('xyz'[i] for i in index):>12}" for index in components)
    title += f" (some of {len(steps)} steps)" * (len(steps) > _MOST_ROWS)
    counted = key in ("stress", "flux")
    header = f"{'ΔT':>12}" * ("temperature" in steps[0]) + header
    lines = [title, f"step    time{header}" + "  iterations" * counted]
    for k in np.unique(np.linspace(0, len(steps) - 1, _MOST_ROWS).round().astype(int)):
        values = np.array(steps[k][key])
        if key == "F":
            values = strain_of(values - np.eye(3), FINITE_STRAIN)
        values[np.abs(values) < 1e-7 * np.abs(values).max()] = 0
        row = "".join(f"{values[index]:12.5g}" for index in components)
        row = (f"{steps[k]['temperature']:12.5g}" if "temperature" in steps[k] else "") + row
        lines.append(
            f"{k + 1:4}{steps[k]['time']:8.4g}{row}" + f"{steps[k]['iterations']:12}" * counted
        )
    return lines


def summary(result: dict[str, Any], layout: Layout, boundary: str) -> str:
    """Return what a reader wants to know of a result."""
    ranks, dim, axes = result["ranks"], layout.dim, list("xyz"[: layout.dim])
    size = f"Size {format_size(result['size'])}, "
    size += "×".join(map(str, result["cells"])) + " cells, " if "cells" in result else ""
    size += f"{result['grains']} grains, " if "grains" in result else ""
    time = result["timings"]["total"]
    sections = [
        [
            f"{size}{boundary} boundary, {result['backend']} back end, "
            f"{ranks} rank{'s' * (ranks > 1)}, {time:.1f} s"
        ]
    ]
    if "fractions" in result:
        sections.append(fraction_lines(result["fractions"]))
    if "stiffness" in result:
        sections.append(_stiffness_lines(Stiffness(result["stiffness"]), dim, layout.plane_stress))
    for key in ("conductivity", "thermal_expansion"):
        if key in result:
            title = f"Effective {key.replace('_', ' ')}"
            sections.append([title, format_matrix(np.array(result[key], dtype=float), axes)])
    if "bounds" in result:
        found: Any = result.get("stiffness", result.get("conductivity"))
        sections.append(_bound_lines(result["bounds"], found, dim, "conductivity" in result))
    if result.get("levels"):
        sections.append(_level_lines(result, dim))
    if steps := result.get("steps"):
        sections += [
            _step_lines(steps, dim, *pair) for pair in _TABLES.items() if pair[0] in steps[0]
        ]
    return "\n\n".join("\n".join(lines) for lines in sections)
