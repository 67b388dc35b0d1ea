"""A solution as values in cells and on nodes, which is what files and pictures show."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats, Indices, chunks
from dolfinx_let._geometry.grid import Grid
from dolfinx_let._materials.protocol import CONDUCTION, Material
from dolfinx_let._materials.tensors import COMPONENTS, von_mises
from dolfinx_let._parallel import collective
from dolfinx_let._points.points import MaterialPoints
from dolfinx_let._results.fields import Fields, Sampler, field_parts, integrals, means

# With more materials than this, as in a polycrystal, none gets fields of its own.
MOST_PHASES = 32

# The components that are kept of a symmetric tensor.
SYMMETRIC = ("xx", "yy", "zz", "xy", "yz", "xz")
_INDICES = tuple(zip(*(COMPONENTS[name] for name in SYMMETRIC), strict=True))
_FULL = [[SYMMETRIC.index("".join(sorted(a + b))) for b in "xyz"] for a in "xyz"]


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


def whole_grid(grid: Grid, pieces: Sequence[GridPiece | MeshPiece]) -> Floats:
    """Join the nodal values of all ranks. A scalar gets no last axis."""
    result = np.empty((*(n + 1 for n in grid.cells), pieces[0].nodal.shape[-1]))
    for piece in pieces:
        if isinstance(piece, GridPiece):
            lines = zip(piece.ranges, piece.nodal.shape, strict=False)
            result[tuple(slice(r.start, r.start + n) for r, n in lines)] = piece.nodal
        else:
            index = np.round((piece.x - grid.origin) / grid.spacing).astype(int)
            result[tuple(index.T)] = piece.nodal
    return result[..., 0] if result.shape[-1] == 1 else result


class Snapshot(NamedTuple):
    """One rank's piece, the name of its unknown, and arrays ``(cells, components)`` by name."""

    comm: MPI.Intracomm
    piece: GridPiece | MeshPiece
    unknown: str
    data: dict[str, Floats]


def snapshot(
    comm: MPI.Intracomm,
    piece: GridPiece | MeshPiece,
    points: MaterialPoints,
    sample: Sampler | None,
    materials: Mapping[str, Material] | None,
) -> Snapshot:
    """Return the geometry in each cell and, with a ``sample``, the cell means of the fields.

    A phase's own fields are NaN where it is absent. Stress and strain have the components
    ``SYMMETRIC``.
    """
    model, n = points.model, len(points.cuts.phase)
    given = {model.index.get(material): name for name, material in (materials or {}).items()}
    count = len(model.materials)
    names = [given.get(k, f"material {k}") for k in range(count if count <= MOST_PHASES else 0)]
    data = {"material": np.zeros((n, 1), np.float32), "normal": np.zeros((n, 3), np.float32)}
    for block in points.blocks:
        largest = block.layer_volumes().argmax(axis=1, keepdims=True)
        data["material"][block.cells] = np.take_along_axis(block.mixture.indices, largest, axis=1)
    data["normal"][:, : points.cuts.normals.shape[2]] = points.cell_normals()
    for phase, name in enumerate(names):
        data[f"fraction of {name}"] = points.cell_fractions(phase).astype(np.float32)[:, None]
    if sample is not None:
        with collective(comm):
            data |= _cell_means(points, sample, names)
    conducts = points.layout.kinematics == CONDUCTION
    return Snapshot(comm, piece, "temperature" if conducts else "displacement", data)


def _tensors(fields: Fields, conducts: bool) -> dict[str, Floats]:
    if conducts:
        return {"gradient": fields.gradient, "flux": fields.flux}
    return {name: getattr(fields, name)[:, *_INDICES] for name in ("strain", "stress")}


def _cell_means(points: MaterialPoints, sample: Sampler, names: list[str]) -> dict[str, Floats]:
    n, conducts = len(points.cuts.phase), points.layout.kinematics == CONDUCTION
    plastic = any(
        "plastic_strain" in law.initial_state(1) for law in {p.law for p in points.phases}
    )
    widths = dict.fromkeys(("gradient", "flux"), 3) if conducts else {"strain": 6, "stress": 6}
    data = {key: np.zeros((n, 1), np.float32) for key in ["energy"] + ["plastic strain"] * plastic}
    suffixes = [""] + [f" in {name}" for name in names]
    for suffix in suffixes:
        data |= {key + suffix: np.full((n, m), np.nan, np.float32) for key, m in widths.items()}

    for block, part in points.parts():
        cells, whole = block.cells[part], block.weights(part).sum(axis=1)
        for phases, rows, fields in field_parts(points, block, part, sample):
            integrate = partial(integrals, rows, fields.volume, count=len(cells))
            scalars = {"energy": fields.energy} if phases is None else {}
            if "plastic_strain" in fields.state and fields.state["plastic_strain"].ndim == 1:
                scalars["plastic strain"] = fields.state["plastic_strain"]
            for key, values in scalars.items():
                data[key][cells, 0] += integrate(values) / whole
            if phases is None or names:
                # A layer has one phase in a cell. The mixture comes before the first.
                owner = np.zeros(len(cells), int)
                owner[rows] = 0 if phases is None else phases + 1
                for key, values in _tensors(fields, conducts).items():
                    mean = means(integrate(values), integrate(1.0))
                    for k in np.unique(owner):
                        data[key + suffixes[k]][cells[owner == k]] = mean[owner == k]
    for suffix in () if conducts else suffixes:
        parts = (data["stress" + suffix][part][:, _FULL] for part in chunks(n or 1, 1 << 16))
        data["von Mises" + suffix] = np.concatenate(list(map(von_mises, parts)))[:, None]
    return data
