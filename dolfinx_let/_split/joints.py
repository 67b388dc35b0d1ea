"""What holds the pieces together: the lifting of the gaps, and the penalties on them.

docs/method.md derives them. The penalties are squares of gaps, which a rotation leaves as they are.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats, Indices, chunks
from dolfinx_let._errors import MaterialStopped
from dolfinx_let._geometry.splitting.monomials import monomials, nodal_slopes, to_nodal
from dolfinx_let._geometry.splitting.pieces import UNCOVERED, Interfaces, face_areas, rows_of
from dolfinx_let._kernels.lanes import WIDTH, to_batches
from dolfinx_let._materials.law import is_pore
from dolfinx_let._materials.virgin import mean_shear_stiffness, typical_tangents
from dolfinx_let._points.mixture import Increment
from dolfinx_let._points.points import MaterialPoints
from dolfinx_let._split.geometry import Seams, SplitGeometry
from dolfinx_let._split.partition import NONE

# The penalties, in units of the softer side's shear modulus over the cell size: on the mean gap, on
# its variation along the interface, and on the gaps at the corners.
_MEAN, _VARIATION, _CORNERS = 5.0, 0.03, 1e-7

# A piece with less than this share of its cell is a sliver.
_SLIVER = 0.01

# The penalty yields when its traction is this share of the flow stress, which is that at this
# shear.
_YIELD, _SHEAR = 0.1, 0.05

# No spring is stiffer than this, in the units of the penalties.
_STIFFEST = 1e4

_JOINTS_AT_ONCE = 1 << 12


class Joints(NamedTuple):
    """Interfaces in batches. A *gap* is the second side's value less the first's and the opening.

    Attributes:
        gaps: As in ``Seams``.
        openings: The tail's row for the opening, or ``NONE``.
        pieces: The two pieces.
        shares: The share of the lifting that each takes, over its volume.
        closing: The lifting in ξ of a unit gap at each corner, ``(corners, dim)``.
        penalty: The lower triangle of the matrix that gives the forces of such gaps.
    """

    gaps: Indices
    openings: Indices
    pieces: Indices
    shares: Floats
    closing: Floats
    penalty: Floats


def _piece_moduli(points: MaterialPoints, phase: Indices) -> Floats:
    """Return the virgin shear modulus or conductivity of each piece, whose ``phase`` is given."""
    count = points.cuts.count
    moduli = mean_shear_stiffness(np.array(points.typical_tangents))[phase]
    for index, values in points.values.items():
        if (rows := np.flatnonzero(phase == index)).size:
            own = points.phases[index]
            constants = own.derive({name: v[count + rows, 0] for name, v in values.items()})
            moduli[rows] = mean_shear_stiffness(typical_tangents(own.law, constants))
    return moduli


def _flow_stresses(points: MaterialPoints, dt: float) -> Floats:
    """Return the stress that shears each piece's virgin material far beyond yield in one step.

    It is infinite for a material without a history, and for one that has no answer.
    """
    count, n = points.cuts.count, points.layout.points
    result = np.full(len(points.cuts.home), np.inf)
    for block in points.stateful if points.layout.rows == 3 else ():
        if block.cells[0] < count or not any(block.state):
            continue
        mixture = block.mixture
        for part in [slice(0, 1)] if mixture.is_uniform else block.parts():
            H = np.zeros(((part.stop - part.start) * n, 3, 3))
            H[:, 0, 1] = H[:, 1, 0] = _SHEAR / 2
            try:
                answer = mixture.respond(part, H, *mixture.virgin(len(H)), Increment(dt))
            except MaterialStopped:
                continue
            stress = np.abs(answer.stress[:, 0, 1])
            stress = np.where(answer.converged & (stress > 0), stress, np.inf)
            rows = block.cells[slice(None) if mixture.is_uniform else part] - count
            result[rows] = stress.reshape(-1, n).mean(axis=1)
    return result


def _matrices(
    interfaces: Interfaces, center: Floats, springs: Floats, contrast: Floats, least: Floats
) -> tuple[Floats, Floats]:
    """Return the closing and the penalty, in units of the softer side's modulus.

    Args:
        interfaces: The interfaces.
        center: Their centroids.
        springs: The weaker spring of each, in those units.
        contrast: The stiffer side's modulus, in those units.
        least: The smaller piece's volume, or zero for a contact.
    """
    (count, n, dim), area = interfaces.closing.shape, interfaces.trace[:, 0]
    nodal, mean = to_nodal(dim), interfaces.trace / area[:, None]
    # An opening is uniform. Of the rest of the gap, its spring takes a share as if in series.
    bonded = 1 - 1 / (1 + springs)
    even = mean[..., None] * interfaces.closing[:, :1]
    closing = even + bonded[:, None, None] * (interfaces.closing - even)
    variation = bonded * (1 - bonded + _VARIATION * bonded)

    covariance = interfaces.spread - area[:, None, None] * center[:, None] * center[..., None]
    slopes, mean = nodal_slopes(monomials(center), dim), mean @ nodal
    penalty = slopes @ (variation[:, None, None] * covariance) @ slopes.swapaxes(1, 2)
    penalty += (_MEAN * area[:, None] * mean)[..., None] * mean[:, None]
    # It shrinks with a sliver, whose stress would otherwise have no bound.
    penalty += np.minimum(least / _SLIVER, 1)[:, None, None] * _CORNERS / n * np.eye(n)
    # An interface that comes to cover a face ends with shared values there, so it closes on the
    # way.
    covers = (
        contrast
        * (bonded == 1)
        * np.maximum(1 - (1 - interfaces.beside.max(axis=1)) / UNCOVERED, 0) ** 2
    )
    near = np.flatnonzero(covers)
    on_face = interfaces.on_face[near].toarray().reshape(-1, n, n)
    penalty[near] += covers[near, None, None] * nodal.T @ on_face @ nodal
    return nodal.T @ closing, penalty[:, *np.tril_indices(n)].reshape(count, n * (n + 1) // 2)


class Bonding:
    """The joints of one rank's pieces, with the moduli of their virgin materials.

    Attributes:
        moduli: The shear modulus of each phase.
        joints: One for each of the geometry's patches. A pore takes no lifting, since it would then
            resist the gap.
        pore_shares: The shares with which it takes all of it, and so has its true mean strain.
        springs: The normal and the shear stiffness of each opening, times its area.
    """

    def __init__(self, geometry: SplitGeometry, seams: Seams, points: MaterialPoints) -> None:
        spacing, interfaces, area = (
            geometry.cells.grid.spacing,
            seams.interfaces,
            geometry.patches.area,
        )
        dim, cuts = len(spacing), geometry.cuts
        moduli = _piece_moduli(points, cuts.phase[cuts.count :])
        size = spacing.prod() ** (1 / dim)
        self.moduli = mean_shear_stiffness(np.array(points.typical_tangents))

        # A contact has one piece on this side, which takes all of its lifting.
        inner = interfaces.pair >= 0
        pieces = np.where(inner, interfaces.pair, interfaces.pair[:, :1])
        volumes = geometry.cuts.share[pieces]
        compliances = inner * volumes / moduli[pieces]
        shares = compliances / compliances.sum(axis=1, keepdims=True) / volumes
        pore = np.array([is_pore(phase.law) for phase in points.phases])[geometry.patches.phases]
        pores = pore.sum(axis=1, keepdims=True)
        self.pore_shares = to_batches(
            np.where(pores, pore / volumes / np.maximum(pores, 1), shares)
        )

        thinness = interfaces.shadow @ face_areas(spacing) / interfaces.shadow.sum(axis=1)
        soft = moduli[pieces].min(axis=1) * thinness
        unit, opens = soft * size ** (dim - 2), geometry.openings != NONE
        springs = np.where(
            opens[:, None], np.minimum(seams.springs * size / soft[:, None], _STIFFEST), np.inf
        )
        self.springs = (unit * area)[opens, None] * springs[opens]
        self._onset = to_batches(unit * area / _MEAN * (_YIELD * size / soft) ** 2)

        contrast = np.where(pores[:, 0], 0, moduli[pieces].max(axis=1) / moduli[pieces].min(axis=1))
        n, batches = 2**dim, len(self._onset)
        closing, penalty = (
            np.empty((batches, n, dim, WIDTH)),
            np.empty((batches, n * (n + 1) // 2, WIDTH)),
        )
        for part in chunks(len(area), _JOINTS_AT_ONCE):
            own = _matrices(
                rows_of(interfaces, part),
                geometry.patches.center[part],
                springs[part].min(axis=1),
                contrast[part],
                (inner * volumes)[part].min(axis=1),
            )
            rows = slice(part.start // WIDTH, -(-part.stop // WIDTH))
            closing[rows], penalty[rows] = to_batches(own[0]), to_batches(unit[part, None] * own[1])
        gaps, openings = to_batches(seams.gaps), to_batches(geometry.openings.astype(np.int32))
        if unused := -len(area) % WIDTH:
            gaps[-1, ..., -unused:] = openings[-1, -unused:] = NONE
        self.joints = Joints(
            gaps, openings, to_batches(pieces), to_batches(shares * (pores == 0)), closing, penalty
        )

    def yield_limits(self, points: MaterialPoints, dt: float) -> Floats:
        """Return the work of each penalty at which it yields, in a step of this duration."""
        return self._onset * _flow_stresses(points, dt)[self.joints.pieces].min(axis=1) ** 2
