"""Users' own weak forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from support import COMM, GLASS, RESIN, Cubic, assert_close, glass_in_resin

import dolfinx_let as let

DISC = let.Sphere((0.5, 0.45), 0.3)


def space(cell_type="quadrilateral", n=6, degree=1):
    if cell_type in ("quadrilateral", "triangle"):
        domain = mesh.create_unit_square(COMM, n, n, mesh.CellType[cell_type])
    else:
        domain = mesh.create_unit_cube(COMM, n, n, n, mesh.CellType[cell_type])
    V = fem.functionspace(domain, ("Lagrange", degree, (domain.geometry.dim,)))
    return domain, fem.Function(V), ufl.TestFunction(V)


def held(u, x, value):
    V = u.function_space
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[0], x)), V)


def stretched(composite, n=6, cell_type="quadrilateral", field=None, **options):
    """A square that is clamped on the left and pulled on the right."""
    domain, u, v = space(cell_type, n)
    body = let.MaterialField(domain, composite, ufl.grad(u), **(field or {}))
    zero = np.zeros(domain.geometry.dim)
    pull = fem.Constant(domain, zero.copy())
    F = ufl.inner(body.stress, ufl.grad(v)) * body.dx
    return let.Problem(F, u, [held(u, 0, zero), held(u, 1, pull)], **options), body, u, pull


def gap(a, b):
    """The largest difference of two nodal arrays, over the largest entry."""
    return max(COMM.allgather(np.abs(a - b).max(initial=0))) / max(
        COMM.allgather(np.abs(b).max(initial=0))
    )


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [
        ("quadrilateral", 1),
        ("quadrilateral", 2),
        ("triangle", 2),
        ("hexahedron", 1),
        ("tetrahedron", 1),
    ],
)
def test_a_loaded_body_equals_pure_ufl_and_extra_terms_keep_their_rule(cell_type, degree):
    domain, u, v = space(cell_type, 3, degree)
    dim, x, V = domain.geometry.dim, ufl.SpatialCoordinate(domain), u.function_space
    body = let.MaterialField(domain, glass_in_resin(lambda x: x[1] - 1 / 3), ufl.grad(u))
    ones = ufl.as_vector([1] * dim)
    loads = x[0] ** 7 * ufl.dot(ones, v) * ufl.dx + x[1] * v[0] * ufl.ds
    bcs = [held(u, 0, np.full(dim, 0.01))]

    def foundation(w):
        return x[1] ** 4 * ufl.dot(w, v) * ufl.dx

    F = ufl.inner(body.stress, ufl.grad(v)) * body.dx + foundation(u) - loads
    assert let.Problem(F, u, bcs).solve().iterations == 1

    w = ufl.TrialFunction(V)
    E, nu = (ufl.conditional(x[1] < 1 / 3, *pair) for pair in ((10, 1), (0.3, 0.2)))
    strain = ufl.sym(ufl.grad(w))
    stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(dim))
    a = ufl.inner(stress, ufl.grad(v)) * ufl.dx + foundation(w)
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    plain = LinearProblem(a, loads, bcs=bcs, petsc_options=direct, petsc_options_prefix="plain_")
    assert gap(u.x.array, plain.solve().x.array) < 1e-10


def test_a_stress_on_a_foreign_measure_is_refused():
    domain, u, v = space()
    body = let.MaterialField(domain, RESIN, ufl.grad(u))
    with pytest.raises(let.InputError, match="own dx"):
        let.Problem(ufl.inner(body.stress, ufl.grad(v)) * ufl.dx, u)


def test_a_free_body_under_unbalanced_loads_does_not_pass_as_solved():
    domain, u, v = space()
    body = let.MaterialField(domain, RESIN, ufl.grad(u))
    problem = let.Problem(ufl.inner(body.stress, ufl.grad(v)) * body.dx - v[0] * ufl.dx, u)
    with pytest.raises(let.ConvergenceError, match="free in 3 rigid motions"):
        problem.solve()
    assert not u.x.array.any()


def test_a_user_s_own_periodic_problem_equals_the_unit_cell():
    domain, plain, _ = space()
    V = let.periodic_space(plain.function_space)
    u, v, composite = (
        fem.Function(V),
        ufl.TestFunction(V),
        glass_in_resin(let.Sphere((0, 0.1), 0.3)),
    )
    gradient = ufl.as_matrix([[1.0, 0], [0, 0]]) + ufl.grad(u)
    body = let.MaterialField(domain, composite, gradient, periodic=True)
    let.Problem(ufl.inner(body.stress, ufl.grad(v)) * body.dx, u).solve()
    mean = COMM.allreduce(fem.assemble_scalar(fem.form(body.stress[0, 0] * body.dx)))
    assert mean == pytest.approx(
        let.UnitCell(let.Grid((1, 1), 6), composite).stiffness().voigt[0, 0]
    )


@pytest.mark.parametrize("modulus", [1e-9, 1e12])
def test_multigrid_equals_the_direct_solver_in_few_iterations(modulus):
    resin, glass = (let.LinearElastic(E=modulus * m.E, nu=m.nu) for m in (RESIN, GLASS))
    composite = let.Composite(resin, [(let.Sphere((0.5, 0.5, 0.5), 0.3), glass)])
    stresses, counts = [], []
    for options in (None, {"pc_type": "gamg"}):
        problem, body, _, pull = stretched(composite, 10, "hexahedron", petsc_options=options)
        pull.value = (0.01, 0.02, 0)
        counts.append(problem.solve().linear_iterations)
        fields = body.fields(gather=True)
        stresses.append(np.sort(fields.von_mises))
    assert counts[0] == 1
    assert 1 < counts[1] < 40
    assert_close(*stresses, 1e-6)


def test_bad_petsc_options_are_reported():
    for options in ({"ksp_type": "nonsense"}, {"pc_type": "nonsense"}):
        with pytest.raises(let.InputError, match="nonsense"):
            problem, _, _, pull = stretched(RESIN, petsc_options=options)
            pull.value = (0.1, 0)
            problem.solve()
    with pytest.warns(UserWarning, match="ksp_rtoll"):
        stretched(RESIN, petsc_options={"ksp_rtoll": 1e-3})


def test_newton_converges_quadratically_and_advances_the_state_once():
    soft = Cubic(RESIN, 3)
    problem, body, _, pull = stretched(let.Composite(soft, [(DISC, GLASS)]), rtol=1e-13)
    pull.value = (0.2, 0.1)
    residuals = np.array(problem.solve(dt=0.25).residuals)
    relative = residuals / residuals[0]
    assert 3 <= len(relative) <= 7
    assert (relative[2:] < np.maximum(30 * relative[1:-1] ** 2, 1e-13)).all()
    state = body.fields(soft).state
    assert (state["steps"] == 1).all()
    assert (state["time"] == 0.25).all()


def test_a_failed_step_changes_nothing_and_the_retry_equals_a_clean_run():
    results = []
    for loads in ([0.05, 0.1], [0.05, 5.0, 0.1]):
        brittle = Cubic(RESIN, 3, limit=1)
        problem, body, u, pull = stretched(let.Composite(brittle, [(DISC, GLASS)]))
        for load in loads:
            pull.value = (load, 0)
            if load < 1:
                problem.solve()
                continue
            before = u.x.array.copy(), body.stress.x.array.copy()
            with pytest.raises(let.ConvergenceError, match="Cubic"):
                problem.solve()
            np.testing.assert_array_equal(u.x.array, before[0])
            np.testing.assert_array_equal(body.stress.x.array, before[1])
        fields = body.fields(brittle, gather=True)
        assert (fields.state["steps"] == 2).all()
        results.append(np.sort(fields.von_mises))
    assert_close(*results, 1e-12)


def test_moving_keeps_the_forms_and_the_history_of_what_stays():
    soft = Cubic(RESIN, 3)
    problem, body, _, pull = stretched(let.Composite(soft, [(lambda x: x[0] - 0.6, GLASS)]), n=4)
    pull.value = (0.1, 0)
    problem.solve()
    moved = let.Composite(soft, [(lambda x: x[0] - 0.3, GLASS)])
    body.move(moved)
    problem.solve()
    fields = body.fields(soft, gather=True)
    np.testing.assert_array_equal(fields.state["steps"], np.where(fields.x[:, 0] > 0.5, 2, 1))

    fresh, other, _, pull = stretched(moved, n=4)
    pull.value = (0.1, 0)
    fresh.solve()
    assert_close(
        np.sort(fields.von_mises), np.sort(other.fields(soft, gather=True).von_mises), 1e-6
    )


def test_a_material_that_raises_on_one_rank_ends_every_rank():
    class Broken(Cubic):
        def update(self, gradient, state, dt):
            if COMM.rank == COMM.size - 1:
                raise ZeroDivisionError("my own bug")
            return super().update(gradient, state, dt)

    with pytest.raises(ZeroDivisionError, match="my own bug"):
        stretched(Broken(RESIN, 1))[0].solve()
    with pytest.raises(ZeroDivisionError, match="my own bug"):
        let.UnitCell(let.Grid((1, 1), 6), Broken(RESIN, 1)).load(strain={"xx": 0.1})


def test_ranks_without_cells_take_part():
    problem, body, _, pull = stretched(glass_in_resin(lambda x: x[0] - 0.3), n=1)
    pull.value = (0.01, 0)
    problem.solve()
    C = 1 / (0.3 / (10 * 0.7 / 1.3 / 0.4) + 0.7 / (0.8 / 1.2 / 0.6))
    np.testing.assert_allclose(body.fields(GLASS, gather=True).stress[:, 0, 0], [0.01 * C] * 4)
    cell = let.UnitCell(
        mesh.create_unit_square(COMM, 1, 1, mesh.CellType.quadrilateral),
        glass_in_resin(lambda x: x[0] - 0.3),
    )
    assert cell.stiffness().voigt[0, 0] == pytest.approx(C)


def test_a_full_gradient_on_a_plane_mesh_gives_antiplane_shear():
    domain, _, _ = space(n=4)
    V = fem.functionspace(domain, ("Lagrange", 1))
    w, v = fem.Function(V), ufl.TestFunction(V)

    def gradient(f):
        return ufl.as_matrix([[0, 0, 0], [0, 0, 0], [f.dx(0), f.dx(1), 0]])

    stiff, soft = let.LinearElastic(K=1, G=100), let.LinearElastic(K=1, G=1)
    body = let.MaterialField(
        domain, let.Composite(soft, [(lambda x: x[0] - 0.375, stiff)]), gradient(w)
    )
    F = ufl.inner(body.stress, gradient(v)) * body.dx
    let.Problem(F, w, [held(w, 0, 0.0), held(w, 1, 1.0)]).solve()
    assert_close(body.fields(gather=True).stress[:, 0, 2], 1 / (0.00375 + 0.625), 1e-10)


@pytest.mark.parametrize("law", [let.J2, let.FiniteJ2])
def test_a_notched_body_is_pulled_and_pushed_back_in_few_iterations(law):
    steel = law(E=70000, nu=0.25, yield_stress=70, hardening=2000)
    notches = let.Spheres([(0.5, 0), (0.5, 1)], 0.2)
    problem, body, _, pull = stretched(
        let.Composite(steel, [(notches, let.Void())]), n=12, field={"fbar": True}
    )

    def load(time):
        pull.value = (0.01 * min(time, 2 - time), 0)

    forces = []
    for time in np.arange(1, 9) / 4:
        [report] = problem.advance(load, time)
        assert report.iterations <= 10
        forces.append(COMM.allreduce(fem.assemble_scalar(fem.form(body.stress[0, 0] * body.dx))))
    assert forces[3] > 0.6 * 70
    assert forces[7] < -forces[3]


def test_f_bar_keeps_newton_quadratic_under_prescribed_displacements_on_distorted_cells():
    domain, u, v = space("hexahedron", 3)
    x = domain.geometry.x
    x += 0.08 * np.sin(np.pi * x).prod(axis=1, keepdims=True) * np.cos(7 * x[:, ::-1])
    composite = let.Composite(
        let.NeoHookean(E=1, nu=0.49), [(lambda x: x[1] - 0.4, let.NeoHookean(E=3, nu=0.4))]
    )
    body = let.MaterialField(domain, composite, ufl.grad(u), fbar=True)
    bcs = [held(u, 0, np.zeros(3)), held(u, 1, np.array([0.1, 0.1, 0]))]
    problem = let.Problem(ufl.inner(body.stress, ufl.grad(v)) * body.dx, u, bcs, rtol=1e-12)
    residuals = problem.solve().residuals
    relative = np.array(residuals) / residuals[0]
    assert len(relative) <= 7
    assert relative[1] < 0.2
    assert (relative[3:] < np.maximum(100 * relative[2:-1] ** 2, 1e-12)).all()


def test_advancing_stops_at_the_last_load_that_the_body_bears():
    problem, _, _, pull = stretched(Cubic(let.LinearElastic(E=1, nu=0), 0, limit=0.3), n=2)

    def load(time):
        pull.value = (time, 0)

    with pytest.raises(let.ConvergenceError, match=r"no equilibrium at time 0\.30"):
        problem.advance(load, 1)
    assert pull.value[0] == problem.time == pytest.approx(0.3, abs=1 / 256)
