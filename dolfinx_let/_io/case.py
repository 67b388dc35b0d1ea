"""The case file."""

import operator
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any

from dolfinx_let._arrays import count, positive
from dolfinx_let._composite.composite import Composite
from dolfinx_let._composite.discretization import Discretization
from dolfinx_let._composite.layout import Layout
from dolfinx_let._errors import InputError, within
from dolfinx_let._geometry.grid import Grid
from dolfinx_let._geometry.primitives import Box, Cylinder, Ellipsoid, HalfSpace, Layer, Sphere
from dolfinx_let._geometry.shape import Shape
from dolfinx_let._homogenization.backend import BACKENDS
from dolfinx_let._homogenization.control import KEYS, Control
from dolfinx_let._io.files import decode, reading
from dolfinx_let._io.images import read_image
from dolfinx_let._io.tables import (
    Table,
    as_table,
    as_tables,
    call,
    checked,
    known_word,
    select,
)
from dolfinx_let._materials.elastic import LinearElastic
from dolfinx_let._materials.protocol import Material
from dolfinx_let._solvers.options import SolverOptions

_MODELS: dict[str, Callable[..., Material]] = {"linear-elastic": LinearElastic}


@dataclass(frozen=True, eq=False)
class Case:
    """A checked case file.

    Attributes:
        table: The file as it was written.
        grid: The cell.
        composite: What it holds.
        materials: The materials by name.
        options: The keyword arguments of ``UnitCell``.
        loads: Those of each call of ``UnitCell.load``.
    """

    table: Table
    grid: Grid
    composite: Composite
    materials: dict[str, Material]
    options: Table
    loads: list[Table]


def read_case(path: Path) -> Case:
    """Read and check a case file. Nothing is cut or solved, and nothing communicates."""
    with reading(path, "case file"):
        try:
            table = tomllib.loads(decode(path.read_bytes()))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"this is not valid TOML: {error}") from None
    with within(path.name):
        return _case(table, path.parent)


def _case(table: Table, folder: Path) -> Case:
    optional = ("cell", "shapes", "image", "discretization", "solver", "load")
    top = checked(table, ["materials"], optional)
    materials = _materials(top["materials"])
    if "image" in top:
        if "cell" in top or "shapes" in top:
            raise InputError(
                "[image] takes the place of [cell] and [[shapes]]; give one or the other"
            )
        with within("[image]"):
            grid, composite = _image(top["image"], materials, folder)
    elif "cell" in top:
        grid, composite = _cell(
            top["cell"], as_tables("shapes", top.get("shapes", [])), materials, folder
        )
    else:
        raise InputError("the case needs a [cell] or an [image]")
    layout = Layout(composite._kinematics, 1, len(grid.cells))
    loads = _loads(as_tables("load", top.get("load", [])), layout)
    return Case(table, grid, composite, materials, _options(top), loads)


def _materials(value: Any) -> dict[str, Material]:
    with within("[materials]"):
        tables = as_table(value)
    materials = {}
    for name, table in tables.items():
        with within(f"[materials.{name}]"):
            materials[name] = call(select("model", table, _MODELS), table, ["model"])[0]
    return materials


def _named(name: Any, materials: dict[str, Material]) -> Material:
    return materials[known_word("material", name, materials)]


def _in_folder(table: Any, folder: Path) -> Table:
    """Return the table with its ``file`` taken relative to the case file."""
    table = as_table(table)
    for key, name in table.items():
        if key.lower() == "file":
            if not isinstance(name, str) or "\0" in name:
                raise InputError(f"file must be a path in quotes, not {name!r}")
            table[key] = folder / name.replace("\\", "/")
    return table


def _combine(operation: Callable[[Shape, Shape], Shape], folder: Path, shapes: Any) -> Shape:
    parts = []
    for number, table in enumerate(as_tables("shapes", shapes), 1):
        with within(f"part {number}"):
            parts.append(_shape(table, folder)[0])
    if not parts:
        raise InputError("shapes must list at least one shape")
    return reduce(operation, parts)


def _shape(table: Any, folder: Path, *required: str) -> tuple[Shape, Table]:
    types: dict[str, Callable[..., Shape]] = {
        "sphere": Sphere,
        "ellipsoid": Ellipsoid,
        "cylinder": Cylinder,
        "box": Box,
        "half-space": HalfSpace,
        "layer": Layer,
        "union": partial(_combine, operator.or_, folder),
        "intersection": partial(_combine, operator.and_, folder),
        "difference": partial(_combine, operator.sub, folder),
    }
    return call(select("type", table, types), _in_folder(table, folder), ["type", *required])


def _cell(
    cell: Any, shapes: list[Any], materials: dict[str, Material], folder: Path
) -> tuple[Grid, Composite]:
    with within("[cell]"):
        grid, others = call(Grid, cell, ["matrix"])
        matrix = _named(others["matrix"], materials)
    inclusions = []
    for number, table in enumerate(shapes, 1):
        with within(f"shape {number}"):
            shape, others = _shape(table, folder, "material")
            inclusions.append((shape, _named(others["material"], materials)))
    return grid, Composite(matrix, inclusions)


def _image(table: Any, materials: dict[str, Material], folder: Path) -> tuple[Grid, Composite]:
    image, others = call(read_image, _in_folder(table, folder), ["labels"], ["coarsen"])
    labels = {}
    with within("labels"):
        for key, name in as_table(others["labels"]).items():
            try:
                label = float({"false": 0, "true": 1}.get(key.lower(), key))
            except ValueError:
                raise InputError(f"a label must be a whole number, not {key!r}") from None
            if label in labels:
                raise InputError(f"the label {key} is given twice")
            labels[int(key) if key.isdecimal() else label] = _named(name, materials)
        composite = Composite.from_labels(image, labels)
    return image.grid(others.get("coarsen", 1)), composite


def _lowered(table: Any) -> Table:
    return {key: v.lower() if isinstance(v, str) else v for key, v in as_table(table).items()}


def _options(top: Table) -> Table:
    with within("[discretization]"):
        discretization, _ = call(Discretization, _lowered(top.get("discretization", {})))
    with within("[solver]"):
        solver, others = call(SolverOptions, top.get("solver", {}), optional=["backend"])
        backend = known_word("backend", others.get("backend", "auto"), BACKENDS)
    return vars(discretization) | vars(solver) | {"backend": backend}


def _loads(tables: list[Any], layout: Layout) -> list[Table]:
    """Check all loads now, so that a slip in the last does not wait for the others to be solved."""
    tensors = [key for keys in KEYS.values() for key in keys]
    loads, control = [], Control.undeformed(layout)
    for number, table in enumerate(tables, 1):
        with within(f"load {number}"):
            load = checked(table, [], ["steps", "duration", *tensors])
            load["steps"] = count("steps", load.get("steps", 1))
            positive("duration", load.get("duration", 1))
            control = control.naming({key: load[key] for key in tensors if key in load})
            loads.append(load)
    return loads
