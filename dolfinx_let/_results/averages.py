"""Each phase's mean strain and stress."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats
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


def phase_averages(comm: MPI.Comm, points: MaterialPoints, sample: Sampler) -> ByIdentity[Average]:
    """Return the averages of the materials that have a volume."""
    materials, layout = points.model.materials, points.layout
    sums, volumes = np.zeros((2, len(materials), *layout.shape)), np.zeros((2, len(materials)))
    with collective(comm):
        for block, part in points.parts():
            for phases, _, fields in field_parts(points, block, part, sample):
                if phases is not None:
                    deformed = fields.volume
                    if layout.kinematics == FINITE_STRAIN:
                        deformed = deformed * np.linalg.det(np.eye(3) + fields.gradient)
                    for k, pair in enumerate(
                        [(fields.volume, fields.strain), (deformed, fields.stress)]
                    ):
                        sums[k] += integrals(phases, *pair, len(materials))
                        volumes[k] += integrals(phases, pair[0], 1.0, len(materials))
    volumes[:] = total(comm, volumes)
    strain, stress = map(means, total(comm, sums), volumes)
    present = np.flatnonzero(volumes[0])
    return ByIdentity(
        (materials[p] for p in present), (Average(strain[p], stress[p]) for p in present)
    )


def mean_gradient(comm: MPI.Comm, points: MaterialPoints, sample: Sampler) -> Floats:
    """Return the mean gradient over the cells, with the strain through a plate's thickness."""
    integral, volume = np.zeros(points.layout.shape), 0.0
    with collective(comm):
        for block, part in points.parts():
            *_, (_, _, mixture) = field_parts(points, block, part, sample)
            integral += np.tensordot(mixture.volume, mixture.gradient, 1)
            volume += float(mixture.volume.sum())
    return total(comm, integral) / total(comm, volume)
