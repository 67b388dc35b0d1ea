"""Pictures. They are Matplotlib figures that need no display; ``savefig`` writes one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from dolfinx_let._arrays import Floats, choice, number
from dolfinx_let._errors import InputError
from dolfinx_let._homogenization.extrapolation import spacings
from dolfinx_let._homogenization.step import Step
from dolfinx_let._homogenization.stiffness import Stiffness
from dolfinx_let._io.solved import core_of
from dolfinx_let._io.writers.sharp_slices import patches_at, pieces_at
from dolfinx_let._materials.protocol import CONDUCTION, FINITE_STRAIN, Material
from dolfinx_let._materials.tensors import VOIGT
from dolfinx_let._parallel import total
from dolfinx_let._results.snapshot import SYMMETRIC, GridPiece, Snapshot

_PIXELS = 480
_COMPONENTS = {6: SYMMETRIC, 3: ("x", "y", "z")}


def _figure(columns: int = 1) -> Figure:
    return Figure(figsize=(4.6 * columns, 3.8), layout="constrained")


def plot_response(steps: Sequence[Step]) -> Figure:
    """Plot the mean stress against the mean strain, for each component that is loaded."""
    if not steps:
        raise InputError("there are no steps to plot")
    kinematics = steps[0]._kinematics  # noqa: SLF001
    strain, stress = (np.array([getattr(s, key) for s in steps]) for key in ("strain", "stress"))
    components: Any = [(0,), (1,), (2,)] if kinematics == CONDUCTION else VOIGT[3]
    figure = _figure(2)
    curves, history = figure.subplots(1, 2)
    for k, index in enumerate(components):
        x, y = strain[:, *index], stress[:, *index]
        style = {"label": "".join("xyz"[i] for i in index), "color": f"C{k}", "marker": "."}
        if np.abs(y).max() > 1e-3 * np.abs(stress).max():
            history.plot([step.time for step in steps], y, **style)
            if np.abs(x).max() > 1e-3 * np.abs(strain).max():
                curves.plot(x, y, **style)
                curves.plot([0, x[0]], [0, y[0]], ":", color=f"C{k}")
    names = {FINITE_STRAIN: ("Green–Lagrange strain", "Cauchy stress"), CONDUCTION: ("∇T", "k ∇T")}
    x_name, y_name = names.get(kinematics, ("strain", "stress"))
    for axes, label in ((curves, x_name), (history, "time")):
        axes.set(xlabel=label, ylabel=y_name)
        axes.update_datalim([(0, 0)])
        axes.locator_params(nbins=6)
        axes.grid(alpha=0.3)
        if axes.lines:
            axes.legend()
    times = np.array([step.time for step in steps if step.time > 0])
    if len(times) > 3 and np.median(times) < times[-1] / 10:
        history.set_xscale("log")
        history.set_xlim(times[0], times[-1])
    return figure


def plot_modulus(stiffness: Stiffness) -> Figure:
    """Plot Young's modulus against the direction, in each coordinate plane."""
    dim, figure = 2 if len(stiffness.voigt) == 3 else 3, _figure()
    axes, angles = figure.add_subplot(projection="polar"), np.linspace(0, 2 * np.pi, 181)
    units = np.eye(dim)
    for (i, j), line in zip(
        [(0, 1), (0, 2), (1, 2)][: 2 * dim - 3], ("-", "--", ":"), strict=False
    ):
        moduli = [
            stiffness.young_modulus(np.cos(a) * units[i] + np.sin(a) * units[j]) for a in angles
        ]
        axes.plot(angles, moduli, line, label=f"from {'xyz'[i]} to {'xyz'[j]}")
    largest = max(np.asarray(line.get_ydata()).max() for line in axes.lines)
    axes.set(ylim=(0, 1.15 * largest), title="Young's modulus" + " in the plane" * (dim == 2))
    axes.set_yticks([largest / 2, largest], [f"{largest / 2:.3g}", f"{largest:.3g}"])
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_convergence(
    cells: Sequence[Any], values: Sequence[Floats], names: list[str], limit: Any, error: float
) -> Figure:
    """Plot the diagonal of a tensor against the cell size, and its limit if there is one."""
    figure, h = _figure(), spacings(cells)
    axes, diagonals = figure.subplots(), np.einsum("kii->ki", np.array(values))
    reference = diagonals[-1] if limit is None else np.diag(limit)
    scale = 100 / (np.abs(values[-1] if limit is None else limit).max() or 1.0)
    for k, name in enumerate(names):
        axes.plot(h, scale * (diagonals[:, k] - reference[k]), marker="o", label=name)
    if limit is not None:
        axes.errorbar(0, 0, 100 * error, color="black", capsize=4, marker="s", label="limit")
    origin = "finest grid" if limit is None else "limit"
    axes.set(xlabel="cell size / L", ylabel=f"distance from the {origin} in %")
    axes.update_datalim([(0, 0)])
    axes.grid(alpha=0.3)
    axes.legend(ncols=2)
    return figure


def _columns(data: dict[str, Floats]) -> dict[str, Floats]:
    columns = {}
    for name, values in data.items():
        for k, component in enumerate(_COMPONENTS.get(values.shape[1], [""])):
            columns[f"{name} {component}".rstrip() if component else name] = values[:, k]
    return columns


def _column(data: dict[str, Floats], field: str) -> Floats:
    columns = _columns(data)
    return columns[choice("field", field, columns)]


def geometry_fields(snapshot: Snapshot) -> list[str]:
    """Return the fields that show best what is where."""
    fractions = [name for name in snapshot.data if name.startswith("fraction")]
    if "grain" in snapshot.data:
        return ["grain", "material"][: 2 - (len(fractions) == 1)]
    return fractions[1:] if 1 < len(fractions) <= 4 else ["material"]


def _plane_through_inclusions(snapshot: Snapshot, heights: Floats) -> float:
    """Return the middle, unless a plane elsewhere meets far more of the inclusions."""
    included = (snapshot.data["material"][:, 0] > 0) | snapshot.data["normal"].any(axis=1)
    edges = np.linspace(0, 1, 8)
    counts, sums = (
        total(snapshot.comm, np.histogram(heights[included], edges, weights=weights)[0])
        for weights in (None, heights[included])
    )
    if 4 * counts[3] >= counts.max():
        return 0.5
    target, candidates = sums[counts.argmax()] / counts.max(), heights[included]
    own = min(candidates.tolist(), key=lambda height: abs(height - target), default=np.inf)
    return min(snapshot.comm.allgather(own), key=lambda height: abs(height - target))


def slice_figure(
    snapshot: Snapshot, fields: Sequence[str], axis: str = "z", at: float | None = None
) -> Figure:
    """Show cell values on a plane, side by side. Every rank gets the figure."""
    comm, centers, widths = snapshot.comm, snapshot.piece.centers, snapshot.piece.widths
    sharp, piece = snapshot.sharp, snapshot.piece
    # A field of the interfaces has no value in the cells.
    on_patches = (
        {k: v for k, v in sharp.patch_data.items() if k not in snapshot.data} if sharp else {}
    )
    blank = {
        name: np.broadcast_to(np.nan, (len(centers), v.shape[1])) for name, v in on_patches.items()
    }
    values = np.column_stack([_column(snapshot.data | blank, field) for field in fields])
    widths = np.broadcast_to(widths, centers.shape)
    lower = np.min(comm.allgather((centers - widths / 2).min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(comm.allgather((centers + widths / 2).max(axis=0, initial=-np.inf)), axis=0)
    normal = "xyz".index(choice("axis", axis, "xyz" if len(lower) == 3 else "z"))
    if at is None and len(lower) == 3:
        at = _plane_through_inclusions(
            snapshot, (centers[:, normal] - lower[normal]) / (upper - lower)[normal]
        )
    if not 0 <= (at := number("at", at or 0)) <= 1:
        raise InputError(f"at must lie between 0 and 1, not {at}")
    plane, where = [k for k in range(3) if k != normal], ""
    if len(lower) == 3:
        height = lower[normal] + np.clip(at + 1e-9, 1e-9, 1 - 1e-9) * (upper - lower)[normal]
        near = np.abs(centers[:, normal] - height) <= widths[:, normal] / 2
        centers, widths, values = centers[near], widths[near], values[near]
        where = f", {axis} = {height:.4g}"
    centers, widths, values = (
        np.concatenate(comm.allgather(v)) for v in (centers[:, plane], widths[:, plane], values)
    )

    lines = (np.linspace(lower[k], upper[k], 2 * _PIXELS + 1)[1::2] for k in plane)
    pixels = np.stack(np.meshgrid(*lines), axis=-1)
    nearest = KDTree(centers).query(pixels)[1]
    outside = (np.abs(pixels - centers[nearest]) > widths[nearest]).any(axis=-1)
    images = np.where(outside[..., None], np.nan, values[nearest]).reshape(-1, len(fields))
    if sharp is not None and isinstance(piece, GridPiece):
        x = pixels.reshape(-1, 2)
        x = np.insert(x, normal, height, axis=1) if len(lower) == 3 else x
        in_pieces = pieces_at(piece, sharp, x)
        on_lines = (
            patches_at(piece, sharp, x, plane, 2.5 * (upper - lower)[plane].max() / _PIXELS)
            if on_patches
            else in_pieces
        )
        for k, field in enumerate(fields):
            data, (own, rows) = (
                (on_patches, on_lines) if field in _columns(on_patches) else (sharp.data, in_pieces)
            )
            for drawn, found in comm.allgather((own, _column(data, field)[rows])):
                images[drawn, k] = found
    figure, extent = _figure(len(fields)), [end[k] for k in plane for end in (lower, upper)]
    for k, field in enumerate(fields):
        axes = figure.add_subplot(1, len(fields), k + 1)
        image = axes.imshow(
            images[:, k].reshape(outside.shape), origin="lower", extent=tuple(extent)
        )
        axes.set(xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
        axes.locator_params(nbins=4)
        axes.ticklabel_format(scilimits=(-2, 4))
        axes.set_title(field + where, parse_math=False)
        figure.colorbar(image)
    return figure


def plot_slice(
    solved: Any,
    field: str = "von Mises",
    *,
    axis: str = "z",
    at: float | None = None,
    materials: Mapping[str, Material] | None = None,
) -> Figure:
    """Show a field's cell means on a plane. Every rank must call this, and gets the figure.

    Args:
        solved: A ``UnitCell`` under load, a solved ``Problem``, or its ``MaterialField``.
        field: A name that ``FieldWriter`` writes, followed by the component if it has several:
            ``"energy"``, ``"stress xy"``, ``"von Mises in glass"``. Split cells show each piece's
            own mean, and also have the fields of their interfaces, such as ``"normal traction"``.
        axis: The normal of the plane.
        at: The plane's place along that axis, from 0 to 1. By default the middle, unless that
            misses the inclusions.
        materials: The materials by name, for the fields of one phase.
    """
    return slice_figure(core_of(solved).snapshot(materials), [field], axis, at)
