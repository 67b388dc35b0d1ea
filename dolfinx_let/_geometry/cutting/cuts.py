"""What each cell holds: the result of all geometry."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats, Indices

MIXED = NO_GRAIN = -1

# A share of a cell below this is round-off in the level set.
SLIVER = 1e-13


class Parts(NamedTuple):
    """Parts of cells, each of one phase.

    Attributes:
        cell: The cell that each lies in, ``(n,)``.
        phase: Its phase, ``(n,)``.
        fraction: Its share of the cell ``(n,)``, or of each quadrature point ``(n, points)``.
        normal: The unit normal out of it, ``(n, dim)``.
    """

    cell: Indices
    phase: Indices
    fraction: Floats
    normal: Floats

    @classmethod
    def join(cls, many: Sequence["Parts"], dim: int) -> "Parts":
        """Concatenate parts."""
        none = cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros((0, dim)))
        return cls(*map(np.concatenate, zip(*(many or [none]), strict=True)))

    def take(self, which: np.ndarray) -> "Parts":
        """Select parts by index or mask."""
        return Parts(*(field[which] for field in self))


def runs(*keys: Indices) -> tuple[Indices, Indices]:
    """Return where each run of equal keys starts, and the run that each entry belongs to."""
    starts = np.zeros(len(keys[0]), dtype=bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(starts), np.cumsum(starts) - 1


def spans(starts: Indices, counts: Indices) -> Indices:
    """Return the ranges of these lengths, one after the other."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def unit_normals(vectors: Floats, scale: Floats) -> Floats:
    """Normalise ``vectors``. One that is round-off beside ``scale`` becomes the x axis.

    The interface has no direction in such a cell. A laminate in any direction still lies between
    the Voigt and Reuss bounds, and a fixed one gives the same result on every partition.
    """
    norms = np.linalg.norm(vectors, axis=1)
    sound = norms > 1e-10 * scale
    normals = np.zeros_like(vectors)
    normals[:, 0] = 1
    normals[sound] = vectors[sound] / norms[sound, None]
    return normals


@dataclass(frozen=True, eq=False)
class Cuts:
    """The phases in each of one rank's cells.

    A mixed cell with k phases is a laminate of its first phase and the laminate of the others.
    Split cells are ``MIXED`` but not among ``cells``. Their pieces follow the cells as further
    rows, and wherever an index may be that of a cell, it may be that of a piece.

    Attributes:
        phase: The phase that fills each cell, or ``MIXED``, ``(cells,)``.
        cells: The mixed cells, ascending, ``(m,)``.
        phases: Their phases, padded with ``MIXED``, ``(m, k)``.
        fractions: The phases' shares of the cell ``(m, 1, k)``, or of each point
            ``(m, points, k)``.
        normals: The normal from each phase to those after it, ``(m, k, dim)``.
        home: The cell of each piece.
        share: Its share of that cell.
        outward: Vectors whose sum over a cell's pieces points along its interface normal.
        grain: In a polycrystal, the grain beside each ``phase``, or ``NO_GRAIN``.
        grains: The same beside ``phases``. A phase may then be in a laminate several times.
    """

    phase: Indices
    cells: Indices
    phases: Indices
    fractions: Floats
    normals: Floats
    home: Indices = field(default_factory=lambda: np.zeros(0, int))
    share: Floats = field(default_factory=lambda: np.zeros(0))
    outward: Floats = field(default_factory=lambda: np.zeros((0, 1)))
    grain: Indices | None = None
    grains: Indices | None = None

    @property
    def count(self) -> int:
        """How many of the rows are cells."""
        return len(self.phase) - len(self.home)

    def cell_of(self, rows: Indices) -> Indices:
        """Return the cells that some rows lie in."""
        return self._of_pieces(rows, rows, self.home)

    def share_of(self, rows: Indices) -> Floats:
        """Return the shares of their cells that some rows have."""
        return self._of_pieces(rows, np.ones(len(rows)), self.share)

    def place_of(self, rows: Indices) -> Indices:
        """Return how many pieces of the same cell and phase come before each of some rows."""
        order = np.lexsort((self.phase[self.count :], self.home))
        starts, run = runs(self.home[order], self.phase[self.count :][order])
        places = np.empty(len(order), int)
        places[order] = np.arange(len(order)) - starts[run]
        return self._of_pieces(rows, np.zeros(len(rows), int), places)

    def _of_pieces(self, rows: Indices, of_cells: np.ndarray, of_pieces: np.ndarray) -> np.ndarray:
        if not len(self.home):
            return of_cells
        return np.where(rows < self.count, of_cells, of_pieces[np.maximum(rows - self.count, 0)])

    @classmethod
    def from_parts(cls, phase: Indices, parts: Parts) -> "Cuts":
        """Overwrite ``phase`` in the cells that ``parts`` fill, given in laminate order."""
        parts = parts.take(np.argsort(parts.cell, kind="stable"))
        phase[parts.cell] = parts.phase
        parts = parts.take(np.bincount(parts.cell)[parts.cell] > 1)
        phase[parts.cell] = MIXED

        starts, row = runs(parts.cell)
        column = np.arange(len(row)) - starts[row]
        shares = parts.fraction[:, None] if parts.fraction.ndim == 1 else parts.fraction
        m, k = len(starts), column.max(initial=1) + 1
        phases = np.full((m, k), MIXED)
        fractions = np.zeros((m, shares.shape[1], k))
        normals = np.zeros((m, k, parts.normal.shape[1]))
        phases[row, column] = parts.phase
        fractions[row, :, column] = shares
        normals[row, column] = parts.normal
        fractions /= fractions.sum(axis=2, keepdims=True)
        return cls(phase, parts.cell[starts], phases, fractions, normals)

    def interface_normals(self) -> Floats:
        """Return each mixed cell's first normal, turned to point to phase 0 where that is in it.

        It is zero where every point is of one phase, as there is then no interface.
        """
        layered = ((self.fractions > 0).sum(axis=2) > 1).any(axis=1)
        return (np.where(self.phases[:, 0] == 0, -1, 1) * layered)[:, None] * self.normals[:, 0]

    def without_crumbs(self, voids: Indices, least: float) -> "Cuts":
        """Give to the void each cell where the other phases have under the share ``least``."""
        empty = self.fractions.min(axis=1) * np.isin(self.phases, voids)
        crumb = empty.sum(axis=1) > 1 - least
        phase = self.phase.copy()
        phase[self.cells[crumb]] = self.phases[crumb, empty[crumb].argmax(axis=1)]
        kept: Any = (
            values[~crumb] for values in (self.cells, self.phases, self.fractions, self.normals)
        )
        return Cuts(phase, *kept)

    @classmethod
    def from_points(cls, phases: Indices, dim: int) -> "Cuts":
        """Give each point the phase in ``phases``, shaped ``(cells, points)``."""
        mixed = np.flatnonzero((phases != phases[:, :1]).any(axis=1))
        pairs = np.column_stack([np.repeat(mixed, phases.shape[1]), -phases[mixed].ravel()])
        cell, negated = np.unique(pairs, axis=0).T
        shares = (phases[cell] == -negated[:, None]).astype(float)
        # A point of one phase has no interface, so any normal will do.
        normals = np.tile(np.eye(dim)[0], (len(cell), 1))
        return cls.from_parts(phases[:, 0].copy(), Parts(cell, -negated, shares, normals))
