"""Local fields at the quadrature points, for the mixture or for one phase."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from math import prod
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._errors import InputError
from dolfinx_let._materials.protocol import (
    CONDUCTION,
    Material,
    cauchy_of,
    stored_energy,
    strain_of,
    take,
)
from dolfinx_let._materials.virgin import virgin_state
from dolfinx_let._parallel import collective
from dolfinx_let._points.blocks import Block
from dolfinx_let._points.points import MaterialPoints


@dataclass(frozen=True, eq=False)
class Fields:
    """Values at quadrature points, one row a point. Under MPI each rank has its own points.

    Attributes:
        x: The positions in the undeformed body, ``(n, dim)``.
        cell: The cell of each point: its flat C-order index in a ``Grid``, or its local index in
            a DOLFINx mesh (the global one if gathered).
        volume: The undeformed volume that each point stands for. For one phase, that phase's share.
        gradient: The displacement gradient H, ``(n, 3, 3)``; with F-bar, the modified one. In
            conduction it is ∇T, ``(n, 3)``.
        stress: The Cauchy stress, ``(n, 3, 3)``. In conduction it is k ∇T.
        energy: The stored energy for each unit of undeformed volume.
        state: The phase's state variables by name. Empty for the mixture.
    """

    x: Floats
    cell: Indices
    volume: Floats
    gradient: Floats
    stress: Floats
    energy: Floats
    state: dict[str, np.ndarray]
    _kinematics: str = field(repr=False)
    _shape: tuple[int, ...] = field(default=(), repr=False)

    @property
    def strain(self) -> Floats:
        """The small strain, or at finite strain the Green–Lagrange strain, ``(n, 3, 3)``."""
        return strain_of(self.gradient, self._kinematics)

    @property
    def flux(self) -> Floats:
        """In conduction, −k ∇T, ``(n, 3)``."""
        return -self.stress

    @property
    def von_mises(self) -> Floats:
        """The von Mises stress, ``(n,)``."""
        if self._kinematics == CONDUCTION:
            raise InputError("conduction has no von Mises stress; ask for the flux")
        mean = np.einsum("nii->n", self.stress) / 3
        deviator = self.stress - mean[:, None, None] * np.eye(3)
        return np.sqrt(1.5 * np.einsum("nij,nij->n", deviator, deviator))

    def per_cell(self, values: Floats) -> Floats:
        """Return the mean of ``values`` in each cell, and NaN in cells that have no point here.

        On a ``Grid`` the result is indexed by x, y and z. On a mesh it has one row for each cell.
        """
        values = np.asarray(values)
        if len(values) != len(self.cell):
            raise InputError(f"expected one value for each of {len(self.cell)} points")
        columns = values.reshape(len(values), prod(values.shape[1:])).T
        cells = prod(self._shape)
        volumes = np.bincount(self.cell, self.volume, cells)
        sums = np.array([np.bincount(self.cell, self.volume * v, cells) for v in columns])
        means = sums / np.where(volumes > 0, volumes, np.nan)
        return means.T.reshape(*self._shape, *values.shape[1:])


def _join(parts: list[Fields]) -> Fields:
    names = [f.name for f in fields(Fields) if f.name != "state" and f.repr]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in names
    }
    state = {name: np.concatenate([part.state[name] for part in parts]) for name in parts[0].state}
    return Fields(**arrays, state=state, _kinematics=parts[0]._kinematics)


# For some cells: the gradients (cells, points, m), the positions, and the cells' public indices.
Sampler = Callable[[Indices], tuple[Floats, Floats, Indices]]


def field_parts(
    points: MaterialPoints, block: Block, part: slice, sample: Sampler
) -> Iterator[tuple[int | None, Fields]]:
    """Yield the fields of each phase in a chunk of cells, and then under None the mixture's."""
    layout, cells = points.layout, block.cells[part]
    kinematics = layout.kinematics
    gradient, x, indices = sample(cells)
    x, indices = x.reshape(-1, x.shape[2]), np.repeat(indices, layout.points)
    volume = block.weights(part).ravel()
    H = layout.expand(block.material_gradient(part, gradient))
    stress, energy = np.zeros(H.shape), np.zeros(len(H))
    for level, (own, response) in enumerate(block.each_phase(part, H, points.last_dt)):
        share = np.broadcast_to(block.fractions[part, :, level], gradient.shape[:2]).ravel()
        here = slice(None) if share.all() else np.flatnonzero(share)
        own, P, state = own[here], response.stress[here], take(response.state, here)
        W = stored_energy(block.materials[level], own, state)
        stress[here] += (share[here] * P.T).T
        energy[here] += share[here] * W
        sigma, share = cauchy_of(P, own, kinematics), (share * volume)[here]
        yield (
            block.phases[level],
            Fields(x[here], indices[here], share, own, sigma, W, state, kinematics),
        )
    yield (
        None,
        Fields(x, indices, volume, H, cauchy_of(stress, H, kinematics), energy, {}, kinematics),
    )


def local_fields(
    comm: MPI.Intracomm,
    points: MaterialPoints,
    sample: Sampler,
    dim: int,
    material: Material | None,
    gather: bool,
    grid_cells: tuple[int, ...] | None = None,
) -> Fields:
    """Return the fields of ``material``, or of the mixture; with ``gather`` those of all ranks."""
    phase = None if material is None else points.composite._phase(material)
    none, tensors = np.zeros(0), np.zeros((0, *points.layout.shape))
    state = {} if phase is None else take(virgin_state(points.composite._laws[phase], 1), slice(0))
    arrays = np.zeros((0, dim)), np.zeros(0, int), none, tensors, tensors, none
    parts = [Fields(*arrays, state, points.layout.kinematics)]
    with collective(comm):
        for block, part in points.parts():
            if phase is None or phase in block.phases:
                parts.append(dict(field_parts(points, block, part, sample))[phase])
    result, cells = _join(parts), len(points.cuts.phase)
    if gather:
        if grid_cells is None:
            result = replace(result, cell=result.cell + (comm.exscan(cells) or 0))
        result, cells = _join(comm.allgather(result)), comm.allreduce(cells)
    return replace(result, _shape=grid_cells or (cells,))
