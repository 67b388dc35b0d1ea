"""Periodic function spaces, made by giving the images of a node one number.

A rank sees the nodes on the faces of the box, but never those inside other ranks.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import common, la, mesh
from scipy.spatial import KDTree

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._errors import InputError
from dolfinx_let._fem.compiled import renumbered_space
from dolfinx_let._fem.mesh import FACE_TOLERANCE, bounding_box, require_mesh

_MESSAGE_TAG = 2024


def _everyones(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.allgather(rows))


def _require_matching(comm: MPI.Comm, what: str, x: Floats, axis: int, size: Floats) -> None:
    """Check that the points ``x``, scaled to the unit box, pair up across ``axis``."""
    low, high = (
        np.delete(_everyones(comm, x[np.abs(x[:, axis] - side) < FACE_TOLERANCE]), axis, axis=1)
        for side in (0, 1)
    )
    problem = f"the mesh is not periodic along {'xyz'[axis]}"
    if not len(low) or not len(high):
        raise InputError(f"{problem}: it has no flat face at one end")
    for here, there in ((low, high), (high, low)):
        distances, nearest = KDTree(there).query(here)
        if distances.max() > FACE_TOLERANCE:
            worst = distances.argmax()
            gap = np.linalg.norm((here[worst] - there[nearest[worst]]) * np.delete(size, axis))
            raise InputError(
                f"{problem}: its two faces have {len(low)} and {len(high)} {what}s, and the gap "
                f"between a {what} and its nearest partner is up to {gap:.3g}"
            )


def _merged_numbers(V: Any, x: Floats, axes: list[int]) -> tuple[Indices, int]:
    """Return the new global number of each local node, and how many this rank owns."""
    comm, index_map = V.mesh.comm, V.dofmap.index_map
    far = np.zeros(x.shape, dtype=bool)
    far[:, axes] = x[:, axes] > 1 - FACE_TOLERANCE
    kept = ~far.any(axis=1)
    count = int(np.count_nonzero(kept))
    numbers = la.vector(index_map, dtype=np.int64)
    owned = numbers.array[: len(x)]
    owned[kept] = (comm.exscan(count) or 0) + np.arange(count)

    near = kept & (x[:, axes] < FACE_TOLERANCE).any(axis=1)
    targets, target_numbers = _everyones(comm, x[near]), _everyones(comm, owned[near])
    owned[~kept] = target_numbers[KDTree(targets).query(x[~kept] - far[~kept])[1]]
    numbers.scatter_forward()
    return numbers.array.copy(), count


def periodic_space(V: Any, axes: Sequence[int] | None = None) -> Any:
    """Return the functions of ``V`` that are equal on opposite faces of the mesh's bounding box.

    Args:
        V: A continuous Lagrange space of any degree and shape, on a mesh whose opposite faces
            match.
        axes: The periodic directions, 0 being x. By default all.
    """
    domain, element = V.mesh, V.ufl_element()
    require_mesh(domain)
    if element.family_name != "P" or element.discontinuous:
        raise InputError(f"a periodic space needs a continuous Lagrange element, not {element}")
    comm, dim = domain.comm, domain.geometry.dim
    axes = list(range(dim) if axes is None else axes)
    if not axes or not set(axes) <= set(range(dim)):
        raise InputError(f"axes must be some of {list(range(dim))}, not {axes}")

    lower, upper = bounding_box(domain)
    size = upper - lower
    x = (V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :dim] - lower) / size
    domain.topology.create_connectivity(dim - 1, dim)
    outer = mesh.exterior_facet_indices(domain.topology)
    midpoints = (mesh.compute_midpoints(domain, dim - 1, outer)[:, :dim] - lower) / size
    for axis in axes:
        _require_matching(comm, "node", x, axis, size)
        _require_matching(comm, "facet", midpoints, axis, size)

    numbers, count = _merged_numbers(V, x, axes)
    ends = np.cumsum(comm.allgather(count))
    local = numbers - (ends[comm.rank] - count)
    foreign = (local < 0) | (local >= count)
    ghosts, position = np.unique(numbers[foreign], return_inverse=True)
    local[foreign] = count + position
    owners = np.searchsorted(ends, ghosts, side="right").astype(np.int32)

    index_map = common.IndexMap(comm, count, ghosts, owners, _MESSAGE_TAG)
    return renumbered_space(V, index_map, local[V.dofmap.list])
