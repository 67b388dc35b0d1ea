"""Lists of spheres and of fibres."""

import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, direction, number, positive
from dolfinx_let._errors import InputError, within
from dolfinx_let._geometry.shapes.patterns import Collection, Spheres
from dolfinx_let._geometry.shapes.primitives import Cylinder
from dolfinx_let._geometry.shapes.shape import Shape
from dolfinx_let._io.files import decode, reading
from dolfinx_let._io.readers.text_table import TextTable, parse_table

_SPHERES = {3: ("x", "y", "r"), 4: ("x", "y", "z", "r")}
_ENDS = ("x1", "y1", "z1", "x2", "y2", "z2", "r")

_ALIASES = {
    "r": r"r|rad|radius|radii",
    "d": r"d|dia|diam|diameter",
    **{a: rf"(c|cent(er|re)|pos(ition)?)?{a}(c|0|pos|coord|cent(er|re))?" for a in "xyz"},
    **{a + "1": rf"{a}(1|start)|start{a}" for a in "xyz"},
    **{a + "2": rf"{a}(2|end)|end{a}" for a in "xyz"},
}


def _meaning(heading: Any) -> str:
    """Return what a column's heading stands for, whatever its case and unit; else nothing."""
    word = re.sub(r"[(\[].*|/.*|[_ ](mm|[uμ]m|nm|m)$|[\W_]", "", str(heading).lower())
    return next((name for name, pattern in _ALIASES.items() if re.fullmatch(pattern, word)), "")


def _columns(table: TextTable, given: Any, layouts: dict[int, Sequence[str]]) -> dict[str, Floats]:
    """Return the columns by name: as the user says, as a header says, or by their number."""
    if not (names := table.names(given, _meaning) or layouts.get(table.width)):
        usual = " or ".join(" ".join(layout) for layout in layouts.values())
        raise InputError(
            f"cannot tell what its {table.width} columns are. Expected {usual}; otherwise add a "
            "header line, or name them in columns"
        )
    columns = {name: table.column(k) for k, name in enumerate(names) if name}
    if "d" in columns:
        columns.setdefault("r", columns.pop("d") / 2)
    if "r" in columns and (bad := np.flatnonzero(columns["r"] <= 0)).size:
        raise InputError(f"line {table.rows[bad[0]][0]}: the radius must be positive")
    return columns


def _read(
    path: Path, columns: Any, radius: Any, scale: Any, skip: Any, layouts: dict[int, Sequence[str]]
) -> dict[str, Floats]:
    if number("skip", skip) < 0:
        raise InputError(f"skip must not be negative, not {skip}")
    if radius is not None:
        layouts = {width - 1: names[:-1] for width, names in layouts.items()}
    found = _columns(parse_table(decode(path.read_bytes()), skip), columns, layouts)
    with np.errstate(over="ignore"):
        found = {name: positive("scale", scale) * values for name, values in found.items()}
    if radius is not None:
        found["r"] = np.full(len(next(iter(found.values()), [])), positive("radius", radius))
    if "r" not in found:
        raise InputError(
            "no column is the radius or the diameter; name it in columns, or set radius"
        )
    return found


def _stack(found: dict[str, Floats], names: Sequence[str]) -> Floats:
    if missing := [name for name in names if name not in found]:
        raise InputError(f"no column is {missing[0]}; name the columns in a header, or in columns")
    return np.column_stack([found[name] for name in names])


def read_spheres(
    file: str | PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    radius: float | None = None,
    scale: float = 1.0,
    skip: int = 0,
) -> Spheres:
    """Read spheres or discs from a text or CSV file with the columns x y z r, or x y r.

    Titles, comments, the separator and the decimal mark are recognised. A header may give the
    columns in any order, with others among them, and a diameter in place of the radius.

    Args:
        file: The path.
        columns: A name for each column, in place of a header. Unknown names are ignored.
        radius: One radius for all, if the file has only the centres. It is not scaled.
        scale: Multiplies the file's lengths.
        skip: The number of lines to ignore at the top, for titles that look like data.
    """
    with reading(Path(file), "sphere list"):
        found = _read(Path(file), columns, radius, scale, skip, dict(_SPHERES))
        return Spheres(_stack(found, "xyz" if "z" in found else "xy"), found["r"])


def read_fibers(
    file: str | PathLike[str],
    *,
    axis: Any = (0, 0, 1),
    columns: Sequence[str] | None = None,
    radius: float | None = None,
    scale: float = 1.0,
    skip: int = 0,
) -> Shape:
    """Read straight fibres from a text or CSV file, in the manner of ``read_spheres``.

    The columns x1 y1 z1 x2 y2 z2 r give fibres between two end points. The columns x y z r, or
    x y r with z = 0, give endless fibres through those points along ``axis``.
    """
    with reading(Path(file), "fibre list"):
        found = _read(Path(file), columns, radius, scale, skip, {**_SPHERES, 7: _ENDS})
        radii, fibres = found["r"], []
        if "x2" not in found:
            if "z" not in found and direction("axis", axis, 3)[2] == 0:
                raise InputError("fibres across z need a z column")
            centers = _stack({"z": 0 * radii} | found, "xyz")
            return Collection([Cylinder(c, axis, r) for c, r in zip(centers, radii, strict=True)])
        ends = zip(_stack(found, _ENDS[:3]), _stack(found, _ENDS[3:6]), radii, strict=True)
        for k, (a, b, r) in enumerate(ends, 1):
            with within(f"fibre {k}"):
                fibres.append(Cylinder((a + b) / 2, b - a, r, float(np.linalg.norm(b - a))))
        return Collection(list(fibres))
