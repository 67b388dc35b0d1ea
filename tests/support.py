"""What several test modules share."""

import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import dolfinx_let as let

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("DOLFINX_LET_DATA", ROOT.parent / "shared" / "data"))

GLASS, RESIN = let.LinearElastic(E=10, nu=0.3), let.LinearElastic(E=1, nu=0.2)
VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
BEST = {"fractions": "exact", "integration": "reduced"}

both_backends = pytest.mark.parametrize("backend", ["grid", "ufl"])
all_methods = pytest.mark.parametrize("method", ["let", "ela", "gpla"])


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public data set {name} is absent; see docs/architecture.md")
    return DATA / name


def glass_in_resin(*shapes):
    return let.Composite(RESIN, [(shape, GLASS) for shape in shapes])


def cell_of(cells, *shapes, **options):
    """Glass shapes in a unit cube or square of resin."""
    return let.UnitCell(let.Grid(np.ones(len(cells)), cells), glass_in_resin(*shapes), **options)


def unit_mesh(kind, n, distortion=0.0, comm=COMM, **options):
    cell_type = mesh.CellType[kind]
    if kind in ("quadrilateral", "triangle"):
        domain = mesh.create_unit_square(comm, n, n, cell_type, **options)
    else:
        domain = mesh.create_unit_cube(comm, n, n, n, cell_type, **options)
    x = domain.geometry.x[:, : domain.geometry.dim]
    x += (
        distortion
        * np.sin(2 * np.pi * x).prod(axis=1, keepdims=True)
        * (1, -0.6, 0.8)[: x.shape[1]]
    )
    return domain


def assert_close(actual, expected, rtol):
    """Compare relative to the largest expected entry."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=rtol * np.abs(expected).max())


def voigt_of(material):
    C = material.update(np.zeros((1, 3, 3)), material.initial_state(1), 0.0).tangent[0]
    return np.array([[C[(*a, *b)] for b in VOIGT] for a in VOIGT])


def layered(matrices, fractions, axis):
    """The stiffness of layers normal to an axis, by averaging the partially inverted matrices."""
    across = [k for k, pair in enumerate(VOIGT) if axis in pair]
    along = [k for k in range(6) if k not in across]

    def exchange(C):
        inverse = np.linalg.inv(C[np.ix_(across, across)])
        result = np.empty((6, 6))
        result[np.ix_(across, across)] = inverse
        result[np.ix_(across, along)] = -inverse @ C[np.ix_(across, along)]
        result[np.ix_(along, across)] = C[np.ix_(along, across)] @ inverse
        result[np.ix_(along, along)] = (
            C[np.ix_(along, along)] - result[np.ix_(along, across)] @ C[np.ix_(across, along)]
        )
        return result

    return exchange(sum(f * exchange(C) for C, f in zip(matrices, fractions, strict=True)))


def in_plane(C):
    return C[np.ix_([0, 1, 5], [0, 1, 5])]


def random_stiffness(rng):
    A = rng.normal(size=(6, 6))
    return A @ A.T + np.eye(6)


def integral(fields, values=1.0):
    return COMM.allreduce(np.sum((fields.volume * np.transpose(values)).T, axis=0))


def write(path, content):
    """Write text or bytes once, for all ranks."""
    COMM.Barrier()
    if COMM.rank == 0:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    COMM.Barrier()
    return path


def serial_unless(on_ranks, *values, **options):
    """Return a test's parameters, which are repeated under mpirun only if ``on_ranks``."""
    return pytest.param(*values, marks=() if on_ranks else pytest.mark.serial, **options)


def python_command(*arguments, ranks=1):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, cwd=None, **environment):
    """Run Python in new processes. The time limit turns a deadlock into a failure."""
    return subprocess.run(
        python_command(*arguments, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=600,
        cwd=cwd,
        env=os.environ | environment,
    )


class Cubic:
    """A nonlinear law with memory: σ = (1 + a ε:ε) C:ε. It counts its steps and its time."""

    kinematics = "small-strain"

    def __init__(self, elastic, a, limit=np.inf):
        self.elastic, self.a, self.limit = elastic, a, limit

    def initial_state(self, n):
        return {"steps": np.zeros(n), "time": np.zeros(n)}

    def update(self, gradient, state, dt):
        linear = self.elastic.update(gradient, {}, dt)
        strain = (gradient + gradient.swapaxes(1, 2)) / 2
        size = np.einsum("nij,nij->n", strain, strain)
        factor = (1 + self.a * size)[:, None, None]
        tangent = factor[..., None, None] * linear.tangent + 2 * self.a * np.einsum(
            "nij,nkl->nijkl", linear.stress, strain
        )
        new = {"steps": state["steps"] + 1, "time": state["time"] + dt}
        return let.Response(factor * linear.stress, tangent, new, size < self.limit**2)
