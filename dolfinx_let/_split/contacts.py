"""Interfaces that lie on a face between two cells."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_let._arrays import Floats, Indices, Mask
from dolfinx_let._geometry.cutting.cells import GridCells
from dolfinx_let._geometry.splitting.monomials import linear, on_face
from dolfinx_let._geometry.splitting.pieces import Interfaces, face_areas, rows_of
from dolfinx_let._split.surroundings import Surroundings


def _bit_counts(masks: Indices) -> Indices:
    return np.unpackbits(masks[:, None].view(np.uint8), axis=1).sum(axis=1)


class Contacts(NamedTuple):
    """Pairs of pieces of different phases that meet across a face, each seen from one side.

    Attributes:
        cells: The near cell, which is this rank's, and the far one, among the surroundings.
        places: The places of the two pieces in them.
        phases: Their phases.
        face: The face of the near cell.
        apart: Whether they are perfectly bonded, but share no values.
    """

    cells: Indices
    places: Indices
    phases: Indices
    face: Indices
    apart: Mask

    @classmethod
    def of(cls, found: Indices, around: Surroundings, cells: GridCells) -> "Contacts":
        """Return the contacts that ``sharing`` found, from each side that is among ``cells``."""
        lower, axis, places = found[:, 0], found[:, 1], found[:, 2:4]
        strides = np.cumprod([1, *around.shape[:0:-1]])[::-1]
        pairs = np.column_stack([lower, lower + strides[axis]])
        pairs, places = (np.vstack([both, both[:, ::-1]]) for both in (pairs, places))
        every = cls(
            pairs,
            places,
            around.phase_of(pairs, places),
            np.append(2 * axis + 1, 2 * axis),
            np.tile(found[:, 4] > 0, 2),
        )
        return rows_of(every, around.local(pairs[:, 0], cells) >= 0)

    def moments(self, around: Surroundings) -> Floats:
        """Return those of the smaller part of the face, as far as the two parts' tiles overlap."""
        sides = around.first[self.cells] + self.places, self.face[:, None] ^ (0, 1)
        faces, masks, rows = around.faces[sides], around.masks[sides], np.arange(len(self.face))
        smaller = faces[..., 0].argmin(axis=1)
        share = _bit_counts(masks[:, 0] & masks[:, 1]) / _bit_counts(masks[rows, smaller])
        return on_face(share[:, None] * faces[rows, smaller], self.face, len(around.shape))

    def as_interfaces(self, around: Surroundings, pieces: Indices, spacing: Floats) -> Interfaces:
        """Describe them as interfaces of the near ``pieces``. The second of each pair is −1."""
        dim, n, moments = len(spacing), len(pieces), self.moments(around)
        axis, trace = (
            np.eye(dim)[self.face // 2],
            moments * face_areas(spacing)[self.face // 2, None],
        )
        closing = moments[..., None] * (axis * (2 * (self.face % 2) - 1)[:, None])[:, None]
        # A contact is taken to spread like a square.
        center, variance = (
            moments[:, linear(dim)] / moments[:, :1],
            moments[:, 0] ** (2 / (dim - 1)) / 12,
        )
        spread = variance[:, None, None] * (np.eye(dim) - axis[:, None] * axis[..., None])
        spread = trace[:, :1, None] * (spread + center[:, None] * center[..., None])
        pair = np.column_stack([pieces, np.full(n, -1)])
        return Interfaces(
            pair,
            closing,
            trace,
            spread,
            trace[:, :1] * axis,
            np.zeros((n, 2 * dim)),
            sparse.csr_array((n, 4**dim)),
        )
