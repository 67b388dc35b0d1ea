"""One rank's split cells: their pieces, the values that those use, and their interfaces."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._geometry.cutting.cells import GridCells
from dolfinx_let._geometry.cutting.cuts import MIXED, Cuts
from dolfinx_let._geometry.splitting.monomials import corners, linear, monomials, on_face, to_nodal
from dolfinx_let._geometry.splitting.pieces import (
    UNRESOLVED,
    Interfaces,
    Splits,
    face_areas,
    rows_of,
    stacked,
    sums_by,
)
from dolfinx_let._grid.partition import Partition
from dolfinx_let._materials.law import Phase
from dolfinx_let._model.composite import Model
from dolfinx_let._split.contacts import Contacts
from dolfinx_let._split.partition import NONE, PLACES, SplitPartition
from dolfinx_let._split.sharing import Bonds, Sharing, sharing
from dolfinx_let._split.surroundings import Surroundings, surroundings


class Patches(NamedTuple):
    """Interfaces, or contacts on faces, each as one flat patch.

    Attributes:
        rows: The rows in the ``Cuts`` of its two sides. The second is −1 beyond a face.
        phases: Their phases.
        center: Its centroid in ξ.
        vector: ∫ N dA from the first side to the second, over the area of a mean face.
        area: ∫ dA, over the same.
    """

    rows: Indices
    phases: Indices
    center: Floats
    vector: Floats
    area: Floats


class Seams(NamedTuple):
    """What the joints are made from: the interfaces in cells, and then the contacts that need one.

    Attributes:
        interfaces: Their moments.
        gaps: The extras of each one's two sides, ``(n, 2, corners)``; ``NONE`` where they agree.
        springs: The normal and the shear stiffness of each, infinite for a perfect bond.
    """

    interfaces: Interfaces
    gaps: Indices
    springs: Floats


def _springs(model: Model, phases: Indices) -> Floats:
    result = np.full((len(phases), 2), np.inf)
    for pair, stiffnesses in model.springs.items():
        result[(phases == pair).all(axis=1)] = stiffnesses
    return result


class SplitGeometry:
    """A *piece* is here also a whole cell, if it has an extra or holds the joint of a contact.

    Every rank must make one.

    Attributes:
        cells: This rank's cells.
        partition: Its vectors.
        cuts: What the cells and the pieces hold. The pieces are its last rows.
        unresolved: The cells that are laminates.
        means: The mean of all monomials but the last over each piece.
        sizes: The thickness of each, up to 1.
        extras: The tail's row for each of their corners, or ``NONE``.
        keys: The key of each extra in the tail, as in ``SplitPartition``.
        patches: The interfaces that have joints.
        openings: The tail's row for the opening of each, or ``NONE``.
        contacts: The contacts that have none, from each side that this rank has.
        outside: With free faces, ∫ shape function × N in ξ over each piece's part of them.
    """

    def __init__(self, grid: Partition, cells: GridCells, boundary: str) -> None:
        self._grid, self.cells, self._boundary, self._dim = grid, cells, boundary, len(cells.shape)

    def fill(
        self, model: Model, phases: Sequence[Phase | None], splits: Splits, laminates: Cuts
    ) -> Seams:
        """Set all attributes, and return what is needed only to make the joints."""
        cells, moments = self.cells, splits.moments()
        centroids = (moments[:, linear(self._dim)] / moments[:, :1]).clip(-0.5, 0.5)
        support = moments[:, :1] * monomials(centroids) @ to_nodal(self._dim)
        around = surroundings(self._grid, cells, splits, support)
        bonds = Bonds.of(model, phases, self._grid, self._boundary)
        found = sharing(around, bonds)
        contacts = Contacts.of(found.contacts, around, cells)
        # A contact that shares no values gets a joint, which its softer side holds.
        jointed = contacts.apart | np.isfinite(_springs(model, contacts.phases)).any(axis=1)
        near, far = bonds.weight[contacts.phases].T
        holds = np.where(near == far, contacts.face % 2 == 1, near < far)
        held, contacts = rows_of(contacts, jointed & holds), rows_of(contacts, ~jointed)

        needed = around.local(np.append(found.extras[:, 0], held.cells[:, 0]), cells)
        needed = needed[needed >= 0]
        first = self._set_rows(
            splits, laminates, moments, np.unique(needed[splits.phase[needed] != MIXED])
        )

        def interfaces_of(own: Contacts) -> Interfaces:
            rows = first[around.local(own.cells[:, 0], cells)] + own.places[:, 0]
            return own.as_interfaces(around, rows - cells.count, cells.grid.spacing)

        interfaces = (
            stacked([splits.interfaces, interfaces_of(held)])
            if len(held.face)
            else splits.interfaces
        )
        sides = np.vstack([splits.pieces.phase[splits.interfaces.pair], held.phases])
        self.patches = self._patches(
            interfaces, sides, np.arange(len(sides)) >= len(splits.interfaces.pair)
        )
        self.contacts = self._patches(
            interfaces_of(contacts), contacts.phases, np.ones(len(contacts.face), bool)
        )
        springs = _springs(model, sides)
        rows = self._set_unknowns(around, found, first, np.isfinite(springs).any(axis=1))
        gaps = self.extras[interfaces.pair]
        if len(held.face):
            self._reach_across(gaps[len(splits.interfaces.pair) :], held, found.extras, rows)
        gaps[np.repeat((gaps[:, 0] == gaps[:, 1])[:, None], 2, axis=1)] = NONE
        if self._boundary == "traction":
            self.outside = self._outside(splits)
        return Seams(interfaces, gaps, springs)

    def positions(self, rows: Indices) -> Floats:
        """Return the coordinates of the points of cells or pieces, ``(rows, points, dim)``."""
        cells, cuts = self.cells, self.cuts
        x, divided = cells.positions(cuts.cell_of(rows)), rows >= cuts.count
        pieces = rows[divided] - cuts.count
        drawn_in = (self.sizes[pieces, None, None] - 1) * (cells.element.points - 0.5)
        x[divided] += (
            self.means[pieces][:, None, linear(self._dim)] + drawn_in
        ) * cells.grid.spacing
        return x

    def _set_rows(
        self, splits: Splits, laminates: Cuts, moments: Floats, whole: Indices
    ) -> Indices:
        """Make rows of the pieces, and of the cells ``whole``. Return each cell's first row."""
        (pieces, interfaces), count, n = splits[1:], self.cells.count, len(moments)
        first, (mixed, starts) = (
            np.arange(count, dtype=np.int32),
            np.unique(pieces.cell, return_index=True),
        )
        first[mixed], first[whole] = count + starts, count + n + np.arange(len(whole))
        home, share = np.append(pieces.cell, whole), np.append(moments[:, 0], np.ones(len(whole)))
        self.means = np.vstack([moments / moments[:, :1], np.eye(moments.shape[1])[0 * whole]])

        spacing, pair = self.cells.grid.spacing, interfaces.pair
        shadows = sum(sums_by(side, interfaces.shadow, n) for side in pair.T) / face_areas(spacing)
        shadows += pieces.faces[..., 0].reshape(n, self._dim, 2).sum(axis=2)
        self.sizes = np.minimum(share / np.append(shadows.max(axis=1) / 2, np.ones(len(whole))), 1)

        self.unresolved = np.flatnonzero(splits.phase == UNRESOLVED)
        phase = np.concatenate([splits.phase, pieces.phase, splits.phase[whole]]).astype(np.int32)
        phase[whole], phase[first[self.unresolved]] = MIXED, laminates.phase
        rows = first[self.unresolved[laminates.cells]]
        layers: Any = (
            v[np.argsort(rows)]
            for v in (rows, laminates.phases, laminates.fractions, laminates.normals)
        )
        # A cell's normal points from its later phases to its earlier ones, as a laminate's does.
        sense = np.sign(pieces.phase[pair[:, 0]] - pieces.phase[pair[:, 1]])[:, None]
        outward = sums_by(pair[:, 0], sense * interfaces.closing[:, 0] / spacing, len(home))
        self.cuts = replace(Cuts(phase, *layers), home=home, share=share, outward=outward)
        return first

    def _patches(self, interfaces: Interfaces, phases: Indices, on_a_face: np.ndarray) -> Patches:
        rows, area = interfaces.pair + self.cells.count, interfaces.trace[:, 0].copy()
        rows[on_a_face, 1] = -1
        center = interfaces.trace[:, linear(self._dim)] / area[:, None]
        vector = interfaces.closing[:, 0] * face_areas(self.cells.grid.spacing)
        return Patches(rows, phases, center, vector, area)

    def _set_unknowns(
        self, around: Surroundings, found: Sharing, first: Indices, opens: np.ndarray
    ) -> Indices:
        """Number the extras and the openings. Return the tail's row for each extra ``found``."""
        cell, place, corner, node, number = found.extras.T
        self.keys, index = np.unique(
            around.first_nodes(node, self._grid) * PLACES + number, return_inverse=True
        )
        self.partition = SplitPartition(self._grid, self.keys, int(opens.sum()))
        self.openings = np.where(opens, self.partition.openings.start + np.cumsum(opens) - 1, NONE)
        rows, local = self.partition.rows[index], around.local(cell, self.cells)
        self.extras, own = np.full((len(self.means), 2**self._dim), NONE, np.int32), local >= 0
        self.extras[first[local[own]] + place[own] - self.cells.count, corner[own]] = rows[own]
        return rows

    def _reach_across(
        self, gaps: Indices, contacts: Contacts, found: Indices, rows: Indices
    ) -> None:
        """Give contacts the far pieces' extras on the face, and no gap at the other corners."""
        axis, keys = contacts.face[:, None] // 2, np.append(found[:, :3] @ (PLACES * 8, 8, 1), -1)
        piece = contacts.cells[:, 1:] * PLACES + contacts.places[:, 1:]
        wanted, order = piece * 8 + (np.arange(2**self._dim) ^ 1 << axis), np.argsort(keys)
        nearest = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
        far = np.where(keys[nearest] == wanted, np.append(rows, NONE)[nearest], NONE)
        gaps[:, 1] = np.where(
            (corners(self._dim).T[axis[:, 0]] > 0) == contacts.face[:, None] % 2, far, gaps[:, 0]
        )

    def _outside(self, splits: Splits) -> Floats:
        dim, home = self._dim, self.cuts.home
        faces = np.zeros((len(home), 2 * dim, 2 ** (dim - 1)))
        faces[..., 0] = 1
        faces[: len(splits.pieces.cell)] = splits.pieces.faces
        result, index = np.zeros((len(home), 2**dim, dim)), self.cells.grid_indices(home)
        for face in range(2 * dim):
            axis, side = divmod(face, 2)
            rows = np.flatnonzero(index[:, axis] == side * (self.cells.grid.cells[axis] - 1))
            moments = on_face(faces[rows, face], np.full(len(rows), face), dim)
            result[rows, :, axis] += (2 * side - 1) * moments @ to_nodal(dim)
        return result
