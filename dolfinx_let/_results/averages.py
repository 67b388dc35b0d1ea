"""Each phase's and each grain's mean strain and stress."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._geometry.grains.orientations import nearest_rotations, to_bunge
from dolfinx_let._materials.protocol import FINITE_STRAIN
from dolfinx_let._model.identity import ByIdentity
from dolfinx_let._parallel import collective, total
from dolfinx_let._points.points import MaterialPoints
from dolfinx_let._results.fields import Sampler, field_parts, integrals, means


class Average(NamedTuple):
    """Means over one phase.

    Attributes:
        strain: The strain, over the undeformed volume. In conduction, the gradient.
        stress: The Cauchy stress, over the deformed volume. In conduction, k ∇T.
    """

    strain: Floats
    stress: Floats


class GrainAverages(NamedTuple):
    """Means over each grain that has a volume, one row a grain.

    Attributes:
        label: Its label.
        material: The index of its material in the composite's ``materials``.
        fraction: Its share of the cell's volume.
        strain: As in ``Average``.
        stress: As in ``Average``.
        P: The Piola stress, over the undeformed volume. At small strain it is ``stress``.
        plastic_strain: The accumulated plastic strain, or zero for a law that has none.
        orientation: The matrix whose rows are the crystal's axes. In crystal plasticity it turns
            with the lattice.
        bunge: The same as Bunge's Euler angles, in degrees.
    """

    label: Indices
    material: Indices
    fraction: Floats
    strain: Floats
    stress: Floats
    P: Floats
    plastic_strain: Floats
    orientation: Floats
    bunge: Floats

    def __repr__(self) -> str:
        return f"<GrainAverages of {len(self.label)} grains>"


def _group_means(
    comm: MPI.Comm, points: MaterialPoints, sample: Sampler, count: int, of_grains: bool
) -> tuple[Floats, dict[str, Floats]]:
    """Return the volume of each phase or grain, and its means by name."""
    finite, shape = points.layout.kinematics == FINITE_STRAIN, points.layout.shape
    shapes = {"volume": (), "J": (), "strain": shape, "stress": shape}
    if of_grains:
        shapes |= {"P": shape, "plastic_strain": (), "orientation": (3, 3)}
    # The last row takes what lies in no grain.
    sums: dict[str, Floats] = {name: np.zeros((count + 1, *own)) for name, own in shapes.items()}
    with collective(comm):
        for block, part in points.parts():
            for groups, _, fields in field_parts(points, block, part, sample):
                if groups is None:
                    continue
                F = np.eye(3) + fields.gradient if finite else np.eye(3)
                J = np.linalg.det(F) * np.ones(len(groups))
                kirchhoff = (J * fields.stress.T).T
                values = {"volume": 1.0, "J": J, "strain": fields.strain, "stress": kirchhoff}
                if of_grains:
                    assert points.model.grains is not None
                    places = np.searchsorted(points.model.grains.labels, fields.grain)
                    groups = np.where(fields.grain < 0, count, places)
                    values["P"] = kirchhoff @ np.linalg.inv(F).swapaxes(-1, -2)
                    for name in ("plastic_strain", "orientation"):
                        if name in fields.state and fields.state[name].shape[1:] == shapes[name]:
                            values[name] = fields.state[name]
                for name, own in values.items():
                    sums[name] += integrals(groups, fields.volume, own, count + 1)
    sums = {name: total(comm, own[:-1]) for name, own in sums.items()}
    volumes = sums["volume"]
    return volumes, {k: means(v, sums["J"] if k == "stress" else volumes) for k, v in sums.items()}


def phase_averages(comm: MPI.Comm, points: MaterialPoints, sample: Sampler) -> ByIdentity[Average]:
    """Return the averages of the materials that have a volume."""
    materials = points.model.materials
    volumes, found = _group_means(comm, points, sample, len(materials), of_grains=False)
    present = np.flatnonzero(volumes)
    averages = (Average(found["strain"][p], found["stress"][p]) for p in present)
    return ByIdentity((materials[p] for p in present), averages)


def grain_averages(
    comm: MPI.Comm, points: MaterialPoints, sample: Sampler, volume: float
) -> GrainAverages:
    """Return the averages of the grains, in a cell of this ``volume``."""
    grains = points.model.grains
    assert grains is not None
    volumes, found = _group_means(comm, points, sample, len(grains.labels), of_grains=True)
    own = np.flatnonzero(volumes)
    axes = found["orientation"][own]
    axes = np.where(axes.any(axis=(1, 2), keepdims=True), nearest_rotations(axes), grains.axes[own])
    tensors = (found[name][own] for name in ("strain", "stress", "P", "plastic_strain"))
    given: Any = grains.labels[own], grains.phase[own], volumes[own] / volume, *tensors
    return GrainAverages._make([*given, axes, to_bunge(axes)])


def mean_gradient(comm: MPI.Comm, points: MaterialPoints, sample: Sampler) -> Floats:
    """Return the mean gradient over the cells, with the strain through a plate's thickness."""
    integral, volume = np.zeros(points.layout.shape), 0.0
    with collective(comm):
        for block, part in points.parts():
            *_, (_, _, mixture) = field_parts(points, block, part, sample)
            integral += np.tensordot(mixture.volume, mixture.gradient, 1)
            volume += float(mixture.volume.sum())
    return total(comm, integral) / total(comm, volume)
