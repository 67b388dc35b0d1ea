"""The state of material points as plain data that do not depend on the partition."""

from collections.abc import Callable
from itertools import compress, repeat
from math import prod
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats, Indices, chunks
from dolfinx_let._errors import InputError
from dolfinx_let._materials.law import probe
from dolfinx_let._materials.protocol import put
from dolfinx_let._parallel import collective, total
from dolfinx_let._points.placement import holders
from dolfinx_let._points.points import MaterialPoints, StateView

# Rows of arrays by name, with the global key of each row under "key".
Records = dict[str, Any]

# Returns the rows of a named table for some keys, and says which were found.
Lookup = Callable[[str, Indices], tuple[Records, np.ndarray]]

_AGES = ("state", "previous")

# The sizes of the strains at which a material is recognised.
_PROBES = (1e-5, 3e-3, 0.05)

# The options that a checkpoint may lack.
_DEFAULTS = {"plane": "strain"}


class Saved(NamedTuple):
    """What all ranks share, as JSON can hold it, and this rank's tables by name."""

    header: dict[str, Any]
    tables: dict[str, Records]


def marks_of(keys: Indices) -> Floats:
    """Return a pseudo-random weight for each cell, so that sums tell where things are."""
    return (keys.astype(np.uint64) * np.uint64(2654435761) % np.uint64(2**32)) / 2**32


def _answers(comm: MPI.Comm, points: MaterialPoints, index: int, marks: Floats) -> Floats:
    """Return a material's stress there and back, and last its expansion, one a row.

    If it varies, they are weighted sums over the first points of its cells.
    """
    phase, shape = points.phases[index], points.layout.shape
    unit, result = (
        np.cos(np.arange(1, 10)).reshape(3, 3)[(0,) * (2 - len(shape))],
        np.zeros((7, 9)),
    )
    cells = holders(points.cuts, index) if phase.varying else np.zeros(1, int)
    with collective(comm):
        for part in chunks(len(cells), 1 << 12):
            constants, weights = (
                phase.constants,
                marks[cells[part]] if phase.varying else np.ones(1),
            )
            if phase.varying:
                constants = phase.derive(
                    {k: v[cells[part], 0] for k, v in points.values[index].items()}
                )
            n = len(weights)
            for k, size in enumerate(_PROBES):
                H = np.repeat(size * unit[None], n, axis=0)
                there, state = probe(phase.law, H, phase.law.initial_state(n), constants)
                back, _ = probe(phase.law, -H, state, constants)
                result[[k, 3 + k], : unit.size] += weights @ np.nan_to_num([there, back]).reshape(
                    2, n, -1
                )
            expansion = np.nan_to_num(constants.get("expansion", np.zeros(9))).reshape(-1, 9)
            result[6] += (weights[:, None] * expansion).sum(axis=0)
    return total(comm, result) if phase.varying else result


def fingerprint(
    comm: MPI.Comm, points: MaterialPoints, keys: Indices, volume: float, options: dict[str, Any]
) -> dict[str, Any]:
    """Describe the discrete problem by what it does, which a later release can repeat."""
    marks, cuts, sums = marks_of(keys), points.cuts, np.zeros(len(points.phases) + 1)
    for block in points.blocks:
        shares = (marks[block.cells] * cuts.share_of(block.cells))[
            :, None
        ] * block.mixture.fractions.mean(axis=1)
        sums += np.bincount(block.mixture.indices.ravel(), shares.ravel(), len(sums))
    sums[-1] = marks[cuts.cells] @ (cuts.normals[:, 0] @ (1, 2, 4)[: cuts.normals.shape[2]]) ** 2
    answers = [_answers(comm, points, k, marks) for k in range(len(points.phases))]
    return {
        "options": options,
        "cells": [[comm.allreduce(len(keys))], [volume]],
        "materials": [
            row[: prod(points.layout.shape)].tolist() for own in answers for row in own[:6]
        ],
        "expansions": [own[6].tolist() for own in answers],
        "geometry": [total(comm, sums).tolist()],
        "grains": [total(comm, _grain_sums(points, marks)).tolist()],
    }


def _grain_sums(points: MaterialPoints, marks: Floats) -> Floats:
    """Return a weighted sum of the orientations in all cells."""
    sums = np.zeros((3, 3))
    if (grains := points.model.grains) is not None:
        for block in points.blocks:
            shares = marks[block.cells, None] * block.mixture.fractions.mean(axis=1)
            each = np.bincount(
                block.mixture.grains.ravel() + 1, shares.ravel(), len(grains.axes) + 1
            )
            sums += np.tensordot(each[1:], grains.axes + 1, 1)
    return sums.ravel()


def require_same(stored: dict[str, Any], present: dict[str, Any], points: MaterialPoints) -> None:
    """Refuse a ``stored`` fingerprint of another problem."""

    def close(a: list[float], b: list[float]) -> bool:
        return len(a) == len(b) and np.abs(np.subtract(a, b)).max() <= 1e-10 * np.abs(b).max()

    for name, value in (_DEFAULTS | stored["options"]).items():
        if present["options"][name] != value:
            raise InputError(
                f"it was made with {name} = {value!r}, not {present['options'][name]!r}"
            )
    # A pore's token stiffness follows from the solids, and changes no result.
    solid = {
        "materials": np.repeat([p is not points.pore for p in points.phases], 2 * len(_PROBES))
    }
    for what in (what for what in present if what in stored and what != "options"):
        same = compress(map(close, stored[what], present[what]), solid.get(what, repeat(True)))
        if len(stored[what]) != len(present[what]) or not all(same):
            raise InputError(f"it was made with different {what}")


def _point_keys(points: MaterialPoints, keys: Indices, view: StateView) -> Indices:
    n = points.layout.points
    return view.in_grains(keys[view.points // n] * n + view.points % n, points.grain_count)


class _Column:
    """A state variable of some views, which is put together only when NumPy asks for it.

    So writing a checkpoint needs the memory of one variable at a time.
    """

    def __init__(self, views: list[StateView], age: str, name: str) -> None:
        self._parts = [(getattr(view, age)[name], view.rows) for view in views]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        sample, start = self._parts[0][0][:0], 0
        count = sum(len(rows) for _, rows in self._parts)
        result = np.empty((count, *sample.shape[1:]), sample.dtype)
        for values, rows in self._parts:
            for part in chunks(len(rows), 1 << 14):
                result[start:][part] = values[rows[part]]
            start += len(rows)
        return result


def state_tables(points: MaterialPoints, keys: Indices, prefix: str = "") -> dict[str, Records]:
    """Return the state of each material and each level of laminates, valid until the next step."""
    tables: dict[str, list[StateView]] = {}
    for view in points.state_views():
        tables.setdefault(prefix + view.name, []).append(view)
    return {
        name: {"key": np.concatenate([_point_keys(points, keys, view) for view in views])}
        | {f"{age}/{k}": _Column(views, age, k) for age in _AGES for k in views[0].state}
        for name, views in tables.items()
    }


def restored(
    points: MaterialPoints, keys: Indices, lookup: Lookup, prefix: str = ""
) -> tuple[MaterialPoints, Records]:
    """Return new points with the saved state, and the table of cells. This does not communicate."""
    points, (cells, found) = points.virgin(), lookup("cells", keys)
    if not found.all():
        raise InputError("it lacks some of the cells")
    for view in points.state_views():
        # A sliver that round-off hid from the other partition stays virgin.
        table, found = lookup(prefix + view.name, _point_keys(points, keys, view))
        for age in reversed(_AGES) if found.any() else ():
            state = getattr(view, age)
            put(state, view.rows[found], {k: table[f"{age}/{k}"][found] for k in state})
    points.revert()
    return points, cells
