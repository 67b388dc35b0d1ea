"""The driving force on an interface in a user's own problem."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from support import BEST, COMM, GLASS, RESIN, integral, unit_mesh

import dolfinx_let as let

MISFIT = {"eigenstrain": {"xx": 0.05, "yy": 0.02}, "expansion": 1e-3}


class Plate:
    """A plate that is held on one edge and pulled by a body force, with a heated inclusion."""

    def __init__(self, matrix, inclusion, kind="quadrilateral", **options):
        mesh = unit_mesh(kind, 8, distortion=0.02)
        V, self.space = (fem.functionspace(mesh, ("Lagrange", 1, *own)) for own in ([(2,)], []))
        self.phi, u, v = fem.Function(self.space), fem.Function(V), ufl.TestFunction(V)
        self.phi.interpolate(let.Sphere((0.47, 0.52), 0.3))
        composite = let.Composite(matrix, [(self.phi, inclusion)])
        self.field = let.MaterialField(
            mesh, composite, ufl.grad(u), temperature=lambda x: 9 * x[0], **options
        )
        facets = meshes.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
        held = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, facets), V)
        pull = fem.Constant(mesh, 0.0 if isinstance(inclusion, let.Void) else 0.05)
        F = ufl.inner(self.field.stress, ufl.grad(v)) * self.field.dx - pull * v[0] * ufl.dx
        self.problem, self.work = (
            let.Problem(F, u, [held], rtol=1e-12),
            fem.form(pull * u[0] * ufl.dx),
        )

    def potential(self, change):
        self.phi.x.array[:] += change
        self.field.move()
        self.problem.solve()
        fields = self.field.fields()
        return integral(fields, fields.energy) - COMM.allreduce(fem.assemble_scalar(self.work))


@pytest.mark.parametrize(
    ("matrix", "inclusion", "options"),
    [
        (RESIN, let.LinearElastic(E=10, nu=0.3, **MISFIT), {}),
        (let.LinearElastic(E=1, nu=0.3, **MISFIT), let.Void(), BEST),
        (RESIN, let.LinearElastic(E=10, nu=0.3, **MISFIT), {"kind": "triangle", "plane": "stress"}),
        (let.NeoHookean(E=1, nu=0.3), let.NeoHookean(E=10, nu=0.2, **MISFIT), {"fbar": True}),
    ],
)
def test_it_is_the_derivative_of_the_potential_energy(matrix, inclusion, options):
    plate = Plate(matrix, inclusion, **options)
    direction = fem.Function(plate.space)
    direction.interpolate(lambda x: 1 + np.sin(5 * x[0] + 3 * x[1] ** 2))
    # The form is made before any solve: each step fills the Function again.
    form = fem.form(plate.field.energy_derivative(plate.phi) * direction * ufl.dx)
    plate.potential(0)
    found, step = COMM.allreduce(fem.assemble_scalar(form)), 1e-5 * direction.x.array
    assert found == pytest.approx(
        (plate.potential(step) - plate.potential(-2 * step)) / 2e-5, rel=1e-5
    )


@pytest.mark.parametrize(
    ("inclusion", "options", "message"),
    [
        (let.J2(E=1, nu=0.3, yield_stress=1, **MISFIT), {}, "J2 has a history"),
        (let.LinearElastic(E=10, nu=0.3, **MISFIT), {"method": "gpla"}, "constant between jumps"),
    ],
)
def test_it_is_refused_where_it_has_no_meaning(inclusion, options, message):
    plate = Plate(GLASS, inclusion, **options)
    with pytest.raises(let.InputError, match=message):
        plate.field.energy_derivative(plate.phi)
