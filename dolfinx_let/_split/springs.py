"""The springs on the openings of imperfect interfaces."""

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._geometry.splitting.monomials import monomials, nodal_slopes
from dolfinx_let._grid.forces import CellModes
from dolfinx_let._materials.protocol import FINITE_STRAIN
from dolfinx_let._points.layout import Layout
from dolfinx_let._split.geometry import SplitGeometry
from dolfinx_let._split.partition import NONE

_COMPLEX_STEP = 1e-30


def _normals(geometry: SplitGeometry) -> Floats:
    """Return the openings' normals in space. An interface that closes on itself has none."""
    vector = geometry.patches.vector[geometry.openings != NONE]
    length = np.linalg.norm(vector, axis=1, keepdims=True)
    sound = length > 1e-9 * geometry.patches.area[geometry.openings != NONE, None]
    return np.pad(sound * vector / np.where(sound, length, 1), ((0, 0), (0, 3 - vector.shape[1])))


class Springs:
    """Springs with fixed normals.

    Args:
        geometry: The interfaces.
        stiffnesses: The normal and the shear stiffness of each opening, times its area.

    Attributes:
        blocks: The last stiffness of each opening, ``(n, c, c)``.
    """

    def __init__(self, geometry: SplitGeometry, stiffnesses: Floats) -> None:
        self._partition, c = geometry.partition, geometry.partition.padded_shape[0]
        N, (normal, shear) = _normals(geometry)[:, :c], stiffnesses.T[..., None, None]
        self.blocks = shear * np.eye(c) + (normal - shear) * N[:, None] * N[..., None]

    def add(self, u: Floats, H: Floats | None, linearized: bool, f: Floats) -> Floats | float:
        """Add the forces for H + ∇u, and return their share of the active stress's integral."""
        if len(self.blocks):
            tail, rows = self._partition.tail, self._partition.openings
            tail(f)[rows] += np.einsum("nij,nj->ni", self.blocks, tail(u)[rows])
        return 0.0


class TurningSprings(Springs):
    """Springs whose normals turn with the interface, so that they are objective at finite strain.

    Each depends on its opening, and on two tangents of the interface as the larger piece has them.
    """

    def __init__(self, geometry: SplitGeometry, stiffnesses: Floats, modes: CellModes) -> None:
        super().__init__(geometry, stiffnesses)
        cuts, opens, spacing = geometry.cuts, geometry.openings != NONE, geometry.cells.grid.spacing
        N, (normal, self._shear), dim = _normals(geometry), stiffnesses.T, len(spacing)
        self._excess = (normal - self._shear) * N.any(axis=1)
        N[~N.any(axis=1), 0] = 1
        second = np.cross(N, np.eye(3)[np.abs(N).argmin(axis=1)]) if dim == 3 else 0 * N + (0, 0, 1)
        second /= np.linalg.norm(second, axis=1, keepdims=True)
        self._tangents = np.stack([np.cross(second, N), second], axis=1)

        rows = geometry.patches.rows[opens]
        larger = (cuts.share_of(rows[:, 1]) > cuts.share_of(rows[:, 0])) & (rows[:, 1] >= 0)
        pieces = np.where(larger, rows[:, 1], rows[:, 0]) - cuts.count
        slopes = nodal_slopes(monomials(geometry.patches.center[opens]), dim) / spacing
        self._slopes = self._tangents[..., :dim] @ slopes.swapaxes(1, 2)
        self._nodes = modes.first_nodes(cuts.home[pieces])[:, None, None] + modes.offsets
        self._extras, self._hessian = geometry.extras[pieces], np.zeros((len(N), 9, 9))

    def add(self, u: Floats, H: Floats | None, linearized: bool, f: Floats) -> Floats | float:
        """Add the forces for H + ∇u, and return their share of the active stress's integral."""
        tail, rows, c = self._partition.tail, self._partition.openings, self._nodes.shape[2]
        z = np.zeros((len(self._nodes), 3, 3))
        z[:, 0, :c], z[:, 1:, :c] = (
            tail(u)[rows],
            self._slopes @ (u[self._nodes] + tail(u)[self._extras]),
        )
        if H is not None:
            z[:, 1:, :c] += self._tangents[..., :c] @ H.reshape(c, c).T
        if linearized:
            forces = (self._hessian @ z.reshape(-1, 9, 1)).reshape(z.shape)
        else:
            z[:, 1:] += self._tangents
            forces = self._forces(z)
            for k, unit in enumerate(np.eye(9).reshape(9, 3, 3)):
                change = self._forces(z + 1j * _COMPLEX_STEP * unit).imag / _COMPLEX_STEP
                self._hessian[..., k] = change.reshape(-1, 9)
            self.blocks = self._hessian[:, :c, :c]
        tail(f)[rows] += forces[:, 0, :c]
        nodal = self._slopes.swapaxes(1, 2) @ forces[:, 1:, :c]
        np.add.at(f, self._nodes, nodal)
        np.add.at(tail(f), self._extras, nodal)
        return np.einsum("nai,naj->ij", forces[:, 1:, :c], self._tangents[..., :c]).ravel()

    def _forces(self, z: np.ndarray) -> np.ndarray:
        """Return the energy's derivatives by the opening and by the two tangents."""
        opening, first, second = z.swapaxes(0, 1)
        vector = np.cross(first, second)
        length = np.sqrt((vector * vector).sum(axis=1, keepdims=True))
        normal = vector / length
        across = (opening * normal).sum(axis=1, keepdims=True)
        force = self._excess[:, None] * across
        turn = force * (opening - across * normal) / length
        own = self._shear[:, None] * opening + force * normal
        return np.stack([own, np.cross(second, turn), np.cross(turn, first)], axis=1)


def springs_of(
    geometry: SplitGeometry, stiffnesses: Floats, modes: CellModes, layout: Layout
) -> Springs:
    """Return the springs that some kinematics need."""
    if layout.kinematics == FINITE_STRAIN and (stiffnesses[:, 0] != stiffnesses[:, 1]).any():
        return TurningSprings(geometry, stiffnesses, modes)
    return Springs(geometry, stiffnesses)
