"""Which pieces share a nodal value, compiled.

Pieces that meet across a face share their values at its nodes, whatever their phases, unless one is
a pore, their bond is imperfect, or one phase ends on a part of the other's face. At each node, the
value with the most stiffness behind it is the grid's own. Each other is an *extra*: an unknown that
is added to the grid's value.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from dolfinx_let._arrays import Floats, Indices, Mask
from dolfinx_let._geometry.splitting.facets import MOST_PIECES, join, root
from dolfinx_let._geometry.splitting.pieces import UNCOVERED
from dolfinx_let._grid.partition import Partition
from dolfinx_let._kernels.compiled import helper, kernel
from dolfinx_let._materials.law import Phase
from dolfinx_let._materials.virgin import mean_shear_stiffness, typical_tangent
from dolfinx_let._model.composite import Model
from dolfinx_let._split.surroundings import Surroundings, lines_around

# Two parts of a face are the same if their moments agree to this, and a smaller one is none.
_SAME = 1e-5

# A phase counts for at most this many times the next softer one.
_MOST_WEIGHT = 100

# Beside a pore, a value with less support than this is an extra: the Fourier preconditioner would
# take it for far stiffer than it is.
_LEAST_SUPPORT = 0.05


class Bonds(NamedTuple):
    """What decides whether pieces that meet are joined.

    Attributes:
        pore: Whether each phase is a void.
        weight: How much its support counts, from 1 up. A stiff phase should have the grid's values.
        imperfect: The pairs of phases with an imperfect bond, in both orders.
        held: Whether the nodes are held, by axis and by the index of the cell that they start.
    """

    pore: Mask
    weight: Floats
    imperfect: Indices
    held: Mask

    @classmethod
    def of(
        cls, model: Model, phases: Sequence[Phase | None], grid: Partition, boundary: str
    ) -> "Bonds":
        """Return those of a model, where a void's phase is None."""
        lines = lines_around(grid.ranges, grid.shape)
        held = np.zeros((len(lines), max(map(len, lines))), bool)
        for own, line in zip(held, lines, strict=True):
            own[: len(line)] = (line == 0) & (boundary == "displacement")
        known = [k for k, phase in enumerate(phases) if phase is not None and not phase.varying]
        weight = np.ones(len(phases))
        if known:
            tangents = np.array([typical_tangent(cast(Phase, phases[k])) for k in known])
            moduli, rank = np.unique(mean_shear_stiffness(tangents), return_inverse=True)
            steps = moduli[1:] / np.maximum(moduli[:-1], moduli[1:] / _MOST_WEIGHT)
            weight[known] = np.cumprod([1, *steps])[rank]
        pore = np.array([phase is None for phase in phases])
        return cls(pore, weight, np.array(list(model.springs), np.int64).reshape(-1, 2), held)


class Sharing(NamedTuple):
    """The result. Cells are those of the surroundings, and a node is known by the cell it starts.

    Attributes:
        extras: For each corner of a piece that has an extra: the cell, the piece's place in it, the
            corner, the node, and the extra's place among those of the node.
        contacts: For each pair of pieces of different phases that meet across a face: the lower
            cell, the axis, the places of the lower and the upper piece, and whether they are
            perfectly bonded but share no values.
    """

    extras: Indices
    contacts: Indices


@helper
def _phase(around: Surroundings, cell: int, piece: int) -> int:
    return around.phases[piece] if piece else around.phase[cell]


@helper
def _is_pore(bonds: Bonds, phase: int) -> bool:
    return phase >= 0 and bonds.pore[phase]


@helper
def _bonded(bonds: Bonds, first: int, second: int) -> bool:
    for pair in bonds.imperfect:
        if pair[0] == first and pair[1] == second:
            return False
    return not (_is_pore(bonds, first) or _is_pore(bonds, second))


@helper
def _ends_on_face(around: Surroundings, lower: int, upper: int, axis: int, p: int, q: int) -> bool:
    """Return whether one piece has the whole face, and one of another phase only a part of it.

    Shared values would then tie the two phases together beside the contact too.
    """
    first, second = _phase(around, lower, p), _phase(around, upper, q)
    areas = around.faces[p, 2 * axis + 1, 0], around.faces[q, 2 * axis, 0]
    return (
        first != second
        and min(first, second) >= 0
        and min(areas) < 1 - UNCOVERED
        and max(areas) > 1 - _SAME
    )


@helper
def _twins(around: Surroundings, lower: int, upper: int, axis: int, p: int, q: int) -> bool:
    """Return whether two pieces have one phase, and the same part of the face between them."""
    alike = _phase(around, lower, p) == _phase(around, upper, q)
    alike &= around.masks[p, 2 * axis + 1] & around.masks[q, 2 * axis] != 0
    for k in range(around.faces.shape[2]):
        alike &= abs(around.faces[p, 2 * axis + 1, k] - around.faces[q, 2 * axis, k]) < _SAME
    return alike


@helper
def _passes(around: Surroundings, lower: int, upper: int, axis: int, phase: int) -> bool:
    """Return whether a phase has the same part of a face on both sides."""
    for k in range(around.faces.shape[2]):
        excess = 0.0
        for cell, side in ((lower, 1), (upper, 0)):
            for piece in range(around.first[cell], around.first[cell] + around.sizes[cell]):
                if _phase(around, cell, piece) == phase:
                    excess += (2 * side - 1) * around.faces[piece, 2 * axis + side, k]
        if abs(excess) > _SAME:
            return False
    return True


@helper
def _meet(around: Surroundings, lower: int, upper: int, axis: int, p: int, q: int) -> bool:
    """Return whether two pieces overlap on the face between their cells.

    Pieces that only lie side by side can touch the same tile, so the tiles are the last resort.
    """
    if around.masks[p, 2 * axis + 1] & around.masks[q, 2 * axis] == 0:
        return False
    if _twins(around, lower, upper, axis, p, q):
        return True
    if min(around.faces[p, 2 * axis + 1, 0], around.faces[q, 2 * axis, 0]) < _SAME:
        return False
    for other in range(around.first[upper], around.first[upper] + around.sizes[upper]):
        if _twins(around, lower, upper, axis, p, other):
            return False
    for other in range(around.first[lower], around.first[lower] + around.sizes[lower]):
        if _twins(around, lower, upper, axis, other, q):
            return False
    first, second = _phase(around, lower, p), _phase(around, upper, q)
    return first == second or not (
        _passes(around, lower, upper, axis, first) or _passes(around, lower, upper, axis, second)
    )


class _Node(NamedTuple):
    """The pieces around one node, as *members*. Member 0 stands for no extra: held, or a pore.

    Attributes:
        cells: The cell that has the node as each of its corners.
        starts: The first member of each, and last the end.
        held: Whether a held face passes through the node, across each axis.
        parent: The sets of members that share a value.
        support: That of each set.
        place: The place of each set's extra among those of the node, or −1.
    """

    cells: Indices
    starts: Indices
    held: Mask
    parent: Indices
    support: Floats
    place: Indices


@helper
def _join_pieces(around: Surroundings, bonds: Bonds, node: _Node, corner: int, axis: int) -> None:
    """Join what meets across the face of one of the node's cells."""
    upper, lower, side = node.cells[corner], node.cells[corner | 1 << axis], corner >> axis & 1
    for b in range(around.sizes[upper]):
        q, member = around.first[upper] + b, node.starts[corner] + b
        if node.held[axis]:
            if around.masks[q, 2 * axis + side]:
                node.parent[root(node.parent, member)] = 0
        elif not side:
            for a in range(around.sizes[lower]):
                p = around.first[lower] + a
                bonded = _bonded(bonds, _phase(around, lower, p), _phase(around, upper, q))
                bonded &= not _ends_on_face(around, lower, upper, axis, p, q)
                if bonded and _meet(around, lower, upper, axis, p, q):
                    join(node.parent, node.starts[corner | 1 << axis] + a, member)


@helper
def _number_extras(around: Surroundings, bonds: Bonds, node: _Node) -> None:
    porous, heaviest = False, 0.0
    for corner in range(len(node.cells)):
        cell = node.cells[corner]
        for k in range(around.sizes[cell]):
            piece, member = around.first[cell] + k, node.starts[corner] + k
            phase = _phase(around, cell, piece)
            weight = bonds.weight[phase] if phase >= 0 else 1.0
            if _is_pore(bonds, phase):
                node.parent[member], porous = 0, True
            heaviest = max(heaviest, weight)
            node.support[root(node.parent, member)] += weight * around.support[piece, corner]
    owner, most, count = 0, porous * heaviest * _LEAST_SUPPORT, 0
    for held in node.held:
        most = np.inf if held else most
    for member in range(1, node.starts[-1]):
        if node.support[member] > most * (1 + 1e-9):
            owner, most = member, node.support[member]
    for member in range(node.starts[-1]):
        is_extra = node.parent[member] == member and member != 0 and member != owner
        node.place[member] = count if is_extra else -1
        count += is_extra


@helper
def _is_plain(around: Surroundings, node: _Node, number: int, below: Indices) -> bool:
    """Set the node's cells, and return whether all are whole and of one phase."""
    plain = around.first[number] == 0
    for corner in range(len(below)):
        node.cells[corner] = number - below[corner]
        plain &= around.phase[node.cells[corner]] == around.phase[number]
    return plain


@kernel
def _extras(around: Surroundings, bonds: Bonds, below: Indices) -> Indices:
    n, dim, most = len(below), len(around.shape), 1 + len(below) * MOST_PIECES
    counts = np.empty(n, np.int64), np.ones(n + 1, np.int64), np.zeros(dim, np.bool_)
    node = _Node(*counts, np.empty(most, np.int64), np.empty(most), np.empty(most, np.int64))
    found = [(0, 0, 0, 0, 0)]
    for number in range(below[-1], len(around.phase)):
        if _is_plain(around, node, number, below):
            continue
        inside = True
        for j in range(dim):
            index = number // below[1 << j] % around.shape[j]
            node.held[j], inside = bonds.held[j, index], inside and index > 0
        if not inside:
            continue
        for corner in range(n):
            node.starts[corner + 1] = node.starts[corner] + around.sizes[node.cells[corner]]
        for member in range(node.starts[n]):
            node.parent[member], node.support[member] = member, 0
        for corner in range(n):
            for j in range(dim):
                _join_pieces(around, bonds, node, corner, j)
        _number_extras(around, bonds, node)
        for corner in range(n):
            for k in range(around.sizes[node.cells[corner]]):
                place = node.place[root(node.parent, node.starts[corner] + k)]
                if place >= 0:
                    found.append((node.cells[corner], k, corner, number, place))
    return np.array(found)[1:]


@kernel
def _contacts(around: Surroundings, bonds: Bonds, below: Indices) -> Indices:
    found = [(0, 0, 0, 0, 0)]
    for j in range(len(around.shape)):
        for upper in range(below[1 << j], len(around.phase)):
            lower = upper - below[1 << j]
            if around.first[upper] == 0 and around.phase[lower] == around.phase[upper]:
                continue
            index = upper // below[1 << j] % around.shape[j]
            for a in range(around.sizes[lower] if index and not bonds.held[j, index] else 0):
                for b in range(around.sizes[upper]):
                    p, q = around.first[lower] + a, around.first[upper] + b
                    first, second = _phase(around, lower, p), _phase(around, upper, q)
                    differ = first != second and min(first, second) >= 0
                    if differ and _meet(around, lower, upper, j, p, q):
                        apart = _ends_on_face(around, lower, upper, j, p, q)
                        found.append((lower, j, a, b, int(apart and _bonded(bonds, first, second))))
    return np.array(found)[1:]


def sharing(around: Surroundings, bonds: Bonds) -> Sharing:
    """Find the values at all nodes of a rank's cells."""
    dim = len(around.shape)
    corners = np.arange(2**dim) >> np.arange(dim)[:, None] & 1
    below = np.ravel_multi_index(tuple(corners), tuple(around.shape))
    return Sharing(_extras(around, bonds, below), _contacts(around, bonds, below))
