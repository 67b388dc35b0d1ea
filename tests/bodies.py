"""Small boundary-value problems that several test modules use."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from support import COMM

import dolfinx_let as let


def facets(domain, where):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, where)


def on(axis, at):
    return lambda x: np.isclose(x[axis], at)


def roller(V, axis, at, value=0.0):
    """Prescribe the normal displacement of a face."""
    own, domain = V.sub(axis), V.mesh
    dofs = fem.locate_dofs_topological(own, domain.topology.dim - 1, facets(domain, on(axis, at)))
    return fem.dirichletbc(value, dofs, own)


def surface(domain, where):
    tags = mesh.meshtags(domain, domain.topology.dim - 1, facets(domain, where), 1)
    return ufl.Measure("ds", domain=domain, subdomain_data=tags)(1)


def vector_space(domain, degree=1):
    V = fem.functionspace(domain, ("Lagrange", degree, (domain.geometry.dim,)))
    return V, fem.Function(V), ufl.TestFunction(V)


def axisymmetric(w, order="rzt"):
    r = ufl.SpatialCoordinate(w.ufl_function_space().mesh)[0]
    rows = [[w[0].dx(0), w[0].dx(1), 0], [w[1].dx(0), w[1].dx(1), 0], [0, 0, w[0] / r]]
    own = ["rzt".index(name) for name in order]
    return ufl.as_matrix([[rows[i][j] for j in own] for i in own])


def integral(form):
    form = fem.form(form)
    return form.mesh.comm.allreduce(fem.assemble_scalar(form))


def square(n, kind="quadrilateral", comm=COMM):
    return mesh.create_unit_square(comm, n, n, mesh.CellType[kind])


class Tension:
    """A square on rollers, whose right side is moved by ``pull``."""

    def __init__(self, domain, composite, degree=1, **options):
        V, self.u, v = vector_space(domain, degree)
        self.body = let.MaterialField(domain, composite, ufl.grad(self.u), **options)
        self.F = ufl.inner(self.body.stress, ufl.grad(v)) * self.body.dx
        self.pull = fem.Constant(domain, 0.0)
        self.bcs = [roller(V, 0, 0), roller(V, 1, 0), roller(V, 0, 1, self.pull)]

    def problem(self, **options):
        return let.Problem(self.F, self.u, self.bcs, **options)

    def force(self):
        return integral(self.body.stress[0, 0] * self.body.dx)
