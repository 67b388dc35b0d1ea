"""Each phase's mean strain and stress."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._materials.protocol import FINITE_STRAIN
from dolfinx_let._model.identity import ByIdentity
from dolfinx_let._parallel import collective, total
from dolfinx_let._points.points import MaterialPoints
from dolfinx_let._results.fields import Sampler, field_parts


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
    materials, layout = points.composite.materials, points.layout
    sums, volumes = np.zeros((len(materials), 2, *layout.shape)), np.zeros((len(materials), 2))
    with collective(comm):
        for block, part in points.parts():
            for phase, fields in field_parts(points, block, part, sample):
                if phase is not None:
                    deformed = fields.volume
                    if layout.kinematics == FINITE_STRAIN:
                        deformed = deformed * np.linalg.det(np.eye(3) + fields.gradient)
                    sums[phase, 0] += np.tensordot(fields.volume, fields.strain, 1)
                    sums[phase, 1] += np.tensordot(deformed, fields.stress, 1)
                    volumes[phase] += fields.volume.sum(), deformed.sum()
    means, sizes = total(comm, sums), total(comm, volumes)
    present = np.flatnonzero(sizes[:, 0])
    averages = (Average(*(means[p].T / sizes[p]).T) for p in present)
    return ByIdentity((materials[p] for p in present), averages)
