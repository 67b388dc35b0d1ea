"""A unit cell's converged state as plain data that do not depend on the partition."""

from collections.abc import Callable
from itertools import compress, repeat
from typing import Any, NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._errors import InputError
from dolfinx_let._homogenization.backend import Backend
from dolfinx_let._homogenization.control import Control
from dolfinx_let._homogenization.path import Equilibrium, Path
from dolfinx_let._homogenization.step import Step
from dolfinx_let._materials.protocol import Material, put, respond, take
from dolfinx_let._materials.virgin import virgin_state
from dolfinx_let._materials.void import is_pore
from dolfinx_let._parallel import collective, total

# Rows of arrays by name, with the global key of each row under "key".
Table = dict[str, np.ndarray]

# Fills a table's rows for the keys that it holds, and says which were found.
Lookup = Callable[[str, Indices], tuple[Table, np.ndarray]]

_AGES = ("state", "previous")

# The sizes of the strains at which a material is recognised.
_PROBES = (1e-5, 3e-3, 0.05)


class Saved(NamedTuple):
    """What all ranks share, as JSON can hold it, and this rank's tables by name."""

    header: dict[str, Any]
    tables: dict[str, Table]


def fingerprint(backend: Backend, options: dict[str, Any]) -> dict[str, Any]:
    """Describe the discrete problem by what it does, which a later release can repeat."""
    points = backend.points
    laws, keys, cuts = points.composite._laws, backend.cell_keys(), points.cuts
    # Each cell counts with its own pseudo-random weight, so that moving a shape changes the sums.
    marks = (keys.astype(np.uint64) * np.uint64(2654435761) % np.uint64(2**32)) / 2**32
    sums = np.zeros(len(laws) + 1)
    for block in points.blocks:
        sums[block.phases] += marks[block.cells] @ block.fractions.mean(axis=1)
    sums[-1] = marks[cuts.cells] @ (cuts.normals[:, 0] @ (1, 2, 4)[: backend.dim]) ** 2
    probe = np.cos(np.arange(1, 10)).reshape(3, 3)[(0,) * (2 - len(points.layout.shape))]
    gradients = np.multiply.outer(_PROBES, probe)
    with collective(backend.comm):
        answers = []
        for law in laws:
            there = respond(law, gradients, virgin_state(law, 3), 1.0)
            back = respond(law, -gradients, there.state, 1.0)
            answers += [
                np.nan_to_num(row).ravel().tolist() for row in (*there.stress, *back.stress)
            ]
    return {
        "options": options,
        "cells": [[backend.cell_count], [backend.volume]],
        "materials": answers,
        "geometry": [total(backend.comm, sums).tolist()],
    }


def _require_same(stored: dict[str, Any], present: dict[str, Any], laws: list[Material]) -> None:
    def close(a: list[float], b: list[float]) -> bool:
        return len(a) == len(b) and np.abs(np.subtract(a, b)).max() <= 1e-10 * np.abs(b).max()

    for name, value in stored["options"].items():
        if present["options"][name] != value:
            raise InputError(
                f"it was made with {name} = {value!r}, not {present['options'][name]!r}"
            )
    # A pore's token stiffness follows from the solids, and changes no result.
    rows = {"materials": np.repeat([not is_pore(law) for law in laws], 2 * len(_PROBES))}
    for what in ("cells", "materials", "geometry"):
        if len(stored[what]) != len(present[what]) or not all(
            compress(map(close, stored[what], present[what]), rows.get(what, repeat(True)))
        ):
            raise InputError(f"it was made with different {what}")


def _point_keys(backend: Backend, points: Indices) -> Indices:
    n = backend.points.layout.points
    return backend.cell_keys()[points // n] * n + points % n


def capture(path: Path, steps: list[Step], options: dict[str, Any]) -> Saved:
    """Return the state of a cell."""
    backend = path.backend
    equilibria = {"now": path.now} | ({"before": path.before} if path.before else {})
    tables: dict[str, Table] = {"cells": {"key": backend.cell_keys()}}
    tables["cells"] |= {name: backend.cell_values(state.u) for name, state in equilibria.items()}
    parts: dict[str, list[Table]] = {}
    for history in backend.points.histories():
        table = {"key": _point_keys(backend, history.points)}
        for age in _AGES:
            table |= {f"{age}/{k}": v for k, v in take(getattr(history, age), history.rows).items()}
        parts.setdefault(history.name, []).append(table)
    for name, many in parts.items():
        tables[name] = {
            field: np.concatenate([table[field] for table in many]) for field in many[0]
        }
    header = {
        "problem": fingerprint(backend, options),
        "equilibria": {
            name: {
                "time": state.time,
                "stressed": state.control.stressed.tolist(),
                "values": state.control.values.tolist(),
                "H": state.H.tolist(),
                "stress": state.stress.tolist(),
            }
            for name, state in equilibria.items()
        },
        "scale": path.scale,
        "dt": backend.points.last_dt,
        "solved": path.is_solved,
        "steps": [[s.time, s.gradient.tolist(), s.P.tolist(), s.iterations] for s in steps],
    }
    return Saved(header, tables)


def reinstate(
    path: Path, header: dict[str, Any], lookup: Lookup, options: dict[str, Any]
) -> list[Step]:
    """Put a cell into a saved state, and return its steps. On an error the cell is unchanged."""
    backend = path.backend
    _require_same(header["problem"], fingerprint(backend, options), backend.points.composite._laws)
    points = backend.points.virgin()
    with collective(backend.comm):
        cells, found = lookup("cells", backend.cell_keys())
        if not found.all():
            raise InputError("it lacks some of the cells")
        for history in points.histories():
            # A sliver that round-off hid from the other partition stays virgin.
            table, found = lookup(history.name, _point_keys(backend, history.points))
            for age in _AGES if found.any() else ():
                state = getattr(history, age)
                put(state, history.rows[found], {k: table[f"{age}/{k}"][found] for k in state})
    points.revert()
    points.last_dt = header["dt"]
    backend.use(points)

    def equilibrium(name: str) -> Equilibrium:
        entry = header["equilibria"][name]
        control = Control(points.layout, np.array(entry["stressed"]), np.array(entry["values"]))
        u: Floats = backend.from_cell_values(cells.get(name, np.zeros((0, 1))))
        return Equilibrium(
            entry["time"], control, u, np.array(entry["H"]), np.array(entry["stress"])
        )

    path.now = equilibrium("now")
    path.before = equilibrium("before") if "before" in header["equilibria"] else None
    path.scale, path.is_solved = header["scale"], header["solved"]
    kinematics = points.layout.kinematics
    return [Step(t, np.array(H), np.array(P), n, kinematics) for t, H, P, n in header["steps"]]
