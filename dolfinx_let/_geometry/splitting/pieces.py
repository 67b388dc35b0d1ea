"""The connected parts of each phase in the cut cells: the result of splitting.

``facets`` defines the coordinates ξ, their monomials and the faces.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_let._arrays import Floats, Indices, Mask
from dolfinx_let._geometry.cutting.cuts import MIXED, runs
from dolfinx_let._geometry.splitting.facets import MOST_PIECES, Tally

# In place of a phase: a cell that could not be split, and so is a laminate.
UNRESOLVED = -2

# A piece is given to its neighbour if it is thinner than this, or has less volume, in cell sizes.
THINNEST, _SMALLEST = 1e-7, 1e-12

# An interface that leaves less than this share of a face uncovered counts as covering it.
UNCOVERED = 0.1

_CELLS_AT_ONCE = 1 << 13


class Pieces(NamedTuple):
    """Pieces, sorted by cell.

    Attributes:
        cell: The cell of each.
        phase: Its phase.
        faces: The integrals of the monomials over its part of each face, ``(n, faces, ·)``.
        masks: The tiles of each face that it touches, ``(n, faces)``.
    """

    cell: Indices
    phase: Indices
    faces: Floats
    masks: Indices


class Interfaces(NamedTuple):
    """The surface between two pieces of a cell. dA is the true area over that of a mean face.

    Attributes:
        pair: The pieces, ``(n, 2)``. The normal N points from the first to the second.
        closing: ∫ monomial × N, all in ξ, ``(n, monomials, dim)``.
        trace: ∫ monomial dA, ``(n, monomials)``.
        spread: ∫ ξ ⊗ ξ dA.
        shadow: ∫ |Nⱼ| dA.
        beside: The share of each face that it is about to lie on.
        on_face: ∫ w monomial × monomial dA. The weight w is zero except where the surface is about
            to lie on a face of the cell, and there grows to 10⁶. A sparse row for each.
    """

    pair: Indices
    closing: Floats
    trace: Floats
    spread: Floats
    shadow: Floats
    beside: Floats
    on_face: sparse.csr_array


def rows_of(table: Any, which: np.ndarray | slice) -> Any:
    """Return some rows of a named tuple of arrays."""
    return type(table)(*(column[which] for column in table))


def stacked(tables: Sequence[Any]) -> Any:
    """Concatenate named tuples of arrays."""
    if len(tables) == 1:
        return tables[0]
    columns = zip(*tables, strict=True)
    joined = (
        sparse.vstack(c, "csr") if sparse.issparse(c[0]) else np.concatenate(c) for c in columns
    )
    return type(tables[0])(*joined)


def face_areas(spacing: Floats) -> Floats:
    """Return the area of a cell's face across each axis, over that of a cube of its volume."""
    return spacing.prod() ** (1 / len(spacing)) / spacing


def sums_by(group: Indices, values: Any, count: int) -> Any:
    """Return the sum of the rows of dense or sparse ``values`` in each group."""
    shape, flat = (count, len(group)), values.reshape(len(group), prod(values.shape[1:]))
    adder = sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)), shape)
    return (adder.tocsr() @ flat).reshape(count, *values.shape[1:])


class Splits(NamedTuple):
    """What one rank's cells hold.

    Attributes:
        phase: The phase that fills each cell, or ``MIXED`` if it has pieces, or ``UNRESOLVED``.
        pieces: Those of the mixed cells.
        interfaces: Theirs, sorted by cell.
    """

    phase: Indices
    pieces: Pieces
    interfaces: Interfaces

    @classmethod
    def tallied(
        cls, phase: Indices, cells: int, dim: int, fill: Callable[[int, Tally], int]
    ) -> "Splits":
        """Run a kernel that fills a tally from one of ``cells`` on, and returns where it stopped.

        The pieces have their labels in place of their phases.
        """
        parts: list[tuple[Pieces, Interfaces]] = []
        done = 0
        while done < cells or not parts:
            tally = Tally.empty(dim, min(cells - done, _CELLS_AT_ONCE))
            done = fill(done, tally) if cells else 0
            pieces, pairs = map(slice, tally.counts)
            on_face, near = tally.on_face[pairs].reshape(-1, 4**dim), tally.on_face[pairs, 0, 0] > 0
            on_face = sums_by(np.flatnonzero(near), sparse.csr_array(on_face[near]), len(near))
            interfaces = Interfaces._make([*(sums[pairs] for sums in tally[5:-1]), on_face])
            parts.append((rows_of(Pieces._make(tally[1:5]), pieces), interfaces))
        return cls._joined(phase, parts)

    @classmethod
    def of_blocks(cls, blocks: Sequence["Splits"]) -> "Splits":
        """Join blocks of cells that follow one another."""
        starts = np.cumsum([0, *(len(block.phase) for block in blocks)])
        parts = [
            (block.pieces._replace(cell=block.pieces.cell + start), block.interfaces)
            for block, start in zip(blocks, starts, strict=False)
        ]
        return cls._joined(np.concatenate([block.phase for block in blocks]), parts)

    @classmethod
    def _joined(cls, phase: Indices, parts: Sequence[tuple[Pieces, Interfaces]]) -> "Splits":
        starts = np.cumsum([0, *(len(pieces.cell) for pieces, _ in parts)])
        interfaces = [
            own._replace(pair=own.pair + start)
            for (_, own), start in zip(parts, starts, strict=False)
        ]
        return cls(phase, stacked([pieces for pieces, _ in parts]), stacked(interfaces))

    def moments(self) -> Floats:
        """Return each piece's integrals of all monomials but the last, by Gauss's theorem."""
        pieces, (_, n, dim) = self.pieces, self.interfaces.closing.shape
        result, pair = np.empty((len(pieces.cell), n - 1)), self.interfaces.pair
        for k in range(n - 1):
            j = next(j for j in range(dim) if not k >> j & 1)
            flux = self.interfaces.closing[:, k | 1 << j, j]
            on_faces = pieces.faces[:, 2 * j : 2 * j + 2, k & (1 << j) - 1 | k >> j + 1 << j]
            out, into = (np.bincount(side, flux, len(result)) for side in pair.T)
            result[:, k] = on_faces.sum(axis=1) / 2 + out - into
        return result

    def tidied(self, unresolved: Indices) -> "Splits":
        """Join pieces of one phase that touch, absorb slivers, and make lone pieces whole cells."""
        splits = self._of_one_phase_joined()
        while (slivers := splits._slivers()).any():
            splits = splits._absorbed(slivers)._of_one_phase_joined()
        cell, phase = splits.pieces.cell, self.phase
        phase[cell] = splits.pieces.phase
        phase[cell[np.bincount(cell)[cell] > 1]] = MIXED
        phase[unresolved] = phase[np.flatnonzero(np.bincount(cell) > MOST_PIECES)] = UNRESOLVED
        if (kept := phase[cell] == MIXED).all():
            return splits
        interfaces = rows_of(splits.interfaces, kept[splits.interfaces.pair[:, 0]])
        pair = (np.cumsum(kept) - 1)[interfaces.pair]
        return Splits(phase, rows_of(splits.pieces, kept), interfaces._replace(pair=pair))

    def _slivers(self) -> Mask:
        volume, pair = self.moments()[:, 0], self.interfaces.pair.ravel()
        area = np.bincount(pair, np.repeat(self.interfaces.trace[:, 0], 2), len(volume))
        slivers = volume < np.maximum(THINNEST * area / 2, _SMALLEST)
        return slivers & (np.bincount(pair, minlength=len(volume)) > 0)

    def _absorbed(self, slivers: Mask) -> "Splits":
        """Give each sliver to the piece that it shares the most surface with."""
        pair = np.vstack([self.interfaces.pair, self.interfaces.pair[:, ::-1]])
        order = np.lexsort((-np.tile(self.interfaces.trace[:, 0], 2), pair[:, 0]))
        chosen = pair[order[runs(pair[order, 0])[0]]]
        return self._merged(chosen[slivers[chosen[:, 0]]], slivers)

    def _of_one_phase_joined(self) -> "Splits":
        first, second = self.pieces.phase[self.interfaces.pair].T
        return self._merged(self.interfaces.pair[first == second], np.zeros(0, bool))

    def _merged(self, links: Indices, slivers: Mask) -> "Splits":
        """Make one piece of those that are linked. It has the phase of one that is no sliver."""
        if not len(links):
            return self
        pieces, n = self.pieces, len(self.pieces.cell)
        graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), (n, n))
        count, group = connected_components(graph, directed=False)
        first = np.unique(group, return_index=True)[1]
        group, first = np.argsort(np.argsort(first))[group], np.sort(first)
        phase, masks = pieces.phase[first], np.zeros((count, pieces.masks.shape[1]), np.int64)
        sound = np.flatnonzero(~slivers)
        phase[group[sound]] = pieces.phase[sound]
        np.bitwise_or.at(masks, group, pieces.masks)
        merged = Pieces(pieces.cell[first], phase, sums_by(group, pieces.faces, count), masks)

        pair = group[self.interfaces.pair].astype(np.int64)
        kept = np.flatnonzero(pair[:, 0] != pair[:, 1])
        keys, row = np.unique(np.sort(pair[kept]) @ (count, 1), return_inverse=True)
        _, closing, *rest = rows_of(self.interfaces, kept)
        closing *= np.where(pair[kept, 0] < pair[kept, 1], 1, -1)[:, None, None]
        sums = (sums_by(row, values, len(keys)) for values in (closing, *rest))
        return Splits(self.phase, merged, Interfaces(np.column_stack(divmod(keys, count)), *sums))
