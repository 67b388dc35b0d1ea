"""A solution as values in cells and on nodes, which is what files and pictures show."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._geometry.grid import Grid
from dolfinx_let._materials.protocol import CONDUCTION, Material
from dolfinx_let._parallel import collective
from dolfinx_let._points.points import MaterialPoints
from dolfinx_let._results.fields import Fields, Sampler, field_parts

# With more materials than this, as in a polycrystal, none gets fields of its own.
MOST_PHASES = 32

# ParaView's order for a symmetric tensor: xx, yy, zz, xy, yz, xz.
_ROWS, _COLUMNS = (0, 1, 2, 0, 1, 0), (0, 1, 2, 1, 2, 2)


class GridPiece(NamedTuple):
    """One rank's block of a grid, and the unknown on its nodes, ``(*nodes, components)``."""

    grid: Grid
    ranges: Sequence[range]
    nodal: Floats

    @property
    def centers(self) -> Floats:
        """The cells' centres, ``(cells, dim)``."""
        index = np.indices(list(map(len, self.ranges))).reshape(len(self.ranges), -1).T
        return self.grid.origin + (index + [r.start + 0.5 for r in self.ranges]) * self.grid.spacing

    @property
    def widths(self) -> Floats:
        """The cells' widths along the axes, ``(1, dim)``."""
        return self.grid.spacing[None]


class MeshPiece(NamedTuple):
    """One rank's cells of a mesh: their type, nodes ``(nodes, dim)``, corners and unknown."""

    cell_type: str
    x: Floats
    corners: Indices
    nodal: Floats

    @property
    def centers(self) -> Floats:
        """The cells' centres, ``(cells, dim)``."""
        return self.x[self.corners].mean(axis=1)

    @property
    def widths(self) -> Floats:
        """The cells' widths along the axes, ``(cells, dim)``."""
        return np.ptp(self.x[self.corners], axis=1)


class Snapshot(NamedTuple):
    """One rank's piece, the name of its unknown, and arrays ``(cells, components)`` by name."""

    comm: MPI.Intracomm
    piece: GridPiece | MeshPiece
    unknown: str
    data: dict[str, Floats]


def _quantities(fields: Fields) -> dict[str, Floats]:
    if fields._kinematics == CONDUCTION:
        return {"gradient": fields.gradient, "flux": fields.flux}
    return {
        "strain": fields.strain[:, _ROWS, _COLUMNS],
        "stress": fields.stress[:, _ROWS, _COLUMNS],
    }


def _von_mises(stress: Floats) -> Floats:
    differences = stress[:, :3] - np.roll(stress[:, :3], 1, axis=1)
    return np.sqrt((differences**2).sum(axis=1) / 2 + 3 * (stress[:, 3:] ** 2).sum(axis=1))[:, None]


def snapshot(
    comm: MPI.Intracomm,
    piece: GridPiece | MeshPiece,
    points: MaterialPoints,
    sample: Sampler | None,
    materials: Mapping[str, Material] | None,
) -> Snapshot:
    """Return the geometry in each cell and, with a ``sample``, the cell means of the fields.

    A phase's own fields are NaN where it is absent.
    """
    composite, cuts, n = points.composite, points.cuts, len(points.cuts.phase)
    given = {composite._phases.get(m): name for name, m in (materials or {}).items()}
    names = [given.get(k, f"material {k}") for k in range(len(composite.materials))]
    own = names if len(names) <= MOST_PHASES else []
    data = {
        name: np.zeros((n, width), np.float32) for name, width in (("material", 1), ("normal", 3))
    }
    data |= {f"fraction of {name}": np.zeros((n, 1), np.float32) for name in own}
    for block in points.blocks:
        weights = block.weights(slice(None))[..., None]
        shares = (weights * block.fractions).sum(axis=1) / weights.sum(axis=1)
        data["material"][block.cells, 0] = np.take(block.phases, shares.argmax(axis=1))
        for phase, share in zip(block.phases if own else (), shares.T, strict=False):
            data[f"fraction of {names[phase]}"][block.cells, 0] = share
    data["normal"][cuts.cells, : cuts.normals.shape[2]] = cuts.interface_normals()
    conducts = points.layout.kinematics == CONDUCTION
    if sample is not None:
        with collective(comm):
            data |= _means(points, sample, own)
    return Snapshot(comm, piece, "temperature" if conducts else "displacement", data)


def _means(points: MaterialPoints, sample: Sampler, names: list[str]) -> dict[str, Floats]:
    n, layout = len(points.cuts.phase), points.layout
    conducts = layout.kinematics == CONDUCTION
    plastic = any("plastic_strain" in law.initial_state(1) for law in points.composite._laws)
    tensors = dict.fromkeys(("gradient", "flux"), 3) if conducts else {"strain": 6, "stress": 6}
    data = {key: np.zeros((n, 1), np.float32) for key in ["energy"] + ["plastic strain"] * plastic}
    suffixes = {None: ""} | {phase: f" in {name}" for phase, name in enumerate(names)}
    for suffix in suffixes.values():
        data |= {key + suffix: np.full((n, m), np.nan, np.float32) for key, m in tensors.items()}

    for block, part in points.parts():
        cells, volumes = block.cells[part], block.weights(part).sum(axis=1)
        for phase, fields in field_parts(points, block, part, sample):
            # Points come cell by cell, and every cell of a block holds all of its phases.
            starts = np.flatnonzero(np.diff(fields.cell, prepend=-1))
            size = np.add.reduceat(fields.volume, starts)[:, None]
            values = _quantities(fields) if phase in suffixes else {}
            for key, value in values.items():
                means = np.add.reduceat(fields.volume[:, None] * value, starts) / size
                data[key + suffixes[phase]][cells] = means
            scalars = {"energy": fields.energy} if phase is None else {}
            if "plastic_strain" in fields.state and fields.state["plastic_strain"].ndim == 1:
                scalars["plastic strain"] = fields.state["plastic_strain"]
            for key, value in scalars.items():
                data[key][cells, 0] += np.add.reduceat(fields.volume * value, starts) / volumes
    if not conducts:
        data |= {"von Mises" + s: _von_mises(data["stress" + s]) for s in suffixes.values()}
    return data
