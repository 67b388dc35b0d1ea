"""Constants that vary in space, and cells of very many materials."""

import numpy as np
import pytest
import ufl
from bodies import Tension
from dolfinx import fem
from support import COMM, GLASS, RESIN, Cubic, assert_close, both_backends, unit_mesh

import dolfinx_let as let

PLY = np.diag([140.0, 10, 10, 3, 5, 5]) + 3 * (1 - np.eye(6)) * np.outer(*[np.arange(6) < 3] * 2)


@pytest.mark.parametrize("given", ["grid", "callable", "expression", "Function"])
def test_a_graded_modulus_gives_its_harmonic_and_arithmetic_means(given):
    domain = let.Grid((1, 1), 32) if given == "grid" else unit_mesh("quadrilateral", 32)

    def modulus(x):
        return 1 + 3 * x[0]

    E = modulus
    if given == "expression":
        E = modulus(ufl.SpatialCoordinate(domain))
    elif given == "Function":
        E = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
        E.interpolate(modulus)
    cell = let.UnitCell(domain, let.LinearElastic(E=E, nu=0))
    in_series = 1 / np.mean(1 / modulus([(np.arange(32) + 0.5) / 32]))  # It tends to 3 / ln 4.
    assert_close(np.diag(cell.stiffness().voigt)[:2], [in_series, 2.5], 1e-8)
    cell.load(strain={"yy": 0.01})
    fields = cell.fields(gather=True)
    assert_close(fields.stress[:, 1, 1], 0.01 * modulus(fields.x.T), 1e-9)


@both_backends
def test_a_graded_yield_stress_is_met_at_each_point_also_in_laminates(backend):
    metal = let.J2(E=1e3, nu=0.3, yield_stress=lambda x: 1 + x[1])
    composite = let.Composite(
        metal, [(let.Sphere((0.5, 0.5), 0.2), let.LinearElastic(E=5e3, nu=0.3))]
    )
    cell = let.UnitCell(let.Grid((1, 1), 9), composite, backend=backend, fbar=True)
    cell.load(strain={"xx": 0.01, "yy": -0.01}, steps=4)
    fields = cell.fields(metal, gather=True)
    share = fields.von_mises / (1 + fields.x[:, 1])
    assert share.max() < 1 + 1e-9
    in_laminates = fields.volume < 0.99 * fields.volume.max()
    for where in (in_laminates, fields.x[:, 1] < 0.2, fields.x[:, 1] > 0.8):
        assert share[where].max() == pytest.approx(1)


@pytest.mark.parametrize(
    "orientation",
    [
        lambda x: 30 + 0 * x[0],
        lambda x: np.outer([3**0.5, 1], 1 + x[0]),
        lambda x: np.outer([3**0.5, 1, 0], 1 + x[0])[None],
    ],
    ids=["angle", "plane direction", "direction"],
)
def test_a_field_of_fibre_directions_equals_the_turned_ply(orientation):
    disc = [(let.Sphere((0.5, 0.5), 0.3), GLASS)]
    found, expected = (
        let.UnitCell(
            let.Grid((1, 1), 6),
            let.Composite(let.LinearElastic(stiffness=PLY, orientation=own), disc),
        )
        for own in (orientation, 30)
    )
    assert_close(found.stiffness().voigt, expected.stiffness().voigt, 1e-7)


def test_a_problem_reads_a_function_again_at_each_step():
    domain = unit_mesh("triangle", 3)
    V = fem.functionspace(domain, ("Lagrange", 1))
    T, v, k = (
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Function(fem.functionspace(domain, ("DG", 0))),
    )
    k.x.array[:] = 1
    body = let.MaterialField(domain, let.Conductor(k=k), ufl.grad(T))
    ends = [fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)]
    bcs = [fem.dirichletbc(float(at), dofs, V) for at, dofs in enumerate(ends)]
    problem = let.Problem(ufl.dot(body.stress, ufl.grad(v)) * body.dx, T, bcs)
    for value in (1, 7):
        k.interpolate(lambda x, value=value: np.where(x[0] < 1 / 3, value, 1.0))
        problem.solve()
        assert problem.reaction(bcs[1]) == pytest.approx(3 / (2 + 1 / value))
    k.x.array[:] = 1 if COMM.rank else -1
    with pytest.raises(let.InputError, match="k must be positive"):
        problem.solve()
    body = let.MaterialField(domain, let.Conductor(k=1 + T**2), ufl.grad(T))
    with pytest.raises(let.InputError, match="k of Conductor depends on the unknown"):
        let.Problem(ufl.dot(body.stress, ufl.grad(v)) * body.dx, T)


@pytest.mark.parametrize(
    ("E", "message"),
    [
        (lambda x: 0.9 - x[0], "E must be positive"),
        (lambda x: np.where(x[1] > 0.9, np.nan, 1), "NaN or infinite at some points"),
        (lambda x: x, "shape"),
        (lambda x: x.T, "last axis must run over the points"),
    ],
)
def test_a_bad_field_of_constants_is_refused_on_every_rank(E, message):
    with pytest.raises(let.InputError, match=message):
        let.UnitCell(let.Grid((1, 1), 8), let.J2(E=E, nu=0.3, yield_stress=1)).load(
            strain={"xx": 1e-3}
        )


def test_grains_of_one_law_share_their_blocks():
    rng = np.random.default_rng(0)
    image = let.Image(rng.integers(200, size=(8, 8, 8)), axes="xyz")
    grains = {
        k: let.LinearElastic(stiffness=PLY, orientation=rng.uniform(0, 360, 3)) for k in range(200)
    }
    cell = let.UnitCell(image.grid(2), let.Composite.from_labels(image, grains))
    assert len(cell._core.points.blocks) <= 8
    bounds, C = cell.bounds(), cell.stiffness().voigt
    assert np.linalg.eigvalsh([bounds["voigt"] - C, C - bounds["reuss"]]).min() > 0


@pytest.mark.serial
def test_the_law_calls_of_a_nested_laminate_grow_with_its_phases_and_no_faster():
    calls = []

    class Counted(Cubic):
        def update(self, *arguments):
            calls.append(1)
            return super().update(*arguments)

    rng, laminate = np.random.default_rng(0), Counted(RESIN, 1e3)
    for k in range(6):
        laminate = let.Laminate(
            Counted(let.LinearElastic(E=2 + k, nu=0.3), 1e3), laminate, 0.6, rng.normal(size=3)
        )
    calls.clear()
    assert laminate.update(
        rng.normal(size=(1, 3, 3)) / 50, laminate.initial_state(1), 1.0
    ).converged.all()
    assert 7 <= len(calls) <= 7 * 10


@both_backends
def test_a_cell_tells_each_grid_cell_s_fraction_and_normal(backend):
    composite = let.Composite(RESIN, [(let.HalfSpace((0.3, 0), (1, 0)), GLASS)])
    cell = let.UnitCell(
        let.Grid((1, 1), (4, 3)), composite, backend=backend, boundary="displacement"
    )
    assert_close(cell.cell_fractions(GLASS), np.outer([1, 0.2, 0, 0], [1, 1, 1]), 1e-12)
    assert_close(cell.cell_normals()[:, 1], np.outer([0, 1, 0, 0], [1, 0]), 1e-12)


def test_components_that_vary_one_by_one_get_advice():
    with pytest.raises(let.InputError, match="eigenstrain must vary as a whole"):
        let.LinearElastic(E=1, nu=0.3, eigenstrain={"xx": lambda x: x[0]})


@pytest.mark.parametrize(
    "change", [{"yield_stress": 4e8}, {"nu": lambda x: 0.4 + 0 * x[0]}, {"expansion": 3e-5}]
)
def test_a_checkpoint_of_a_graded_material_refuses_any_other_constant(folder, change):
    given = {"E": lambda x: 2e11 * (1 + x[0]), "nu": 0.3, "yield_stress": 2e8, "expansion": 1e-5}
    saved, same, other = (
        let.UnitCell(let.Grid((1, 1), 4), let.J2(**own)) for own in (given, given, given | change)
    )
    saved.load(strain={"xx": 2e-3})
    let.save_checkpoint(saved, folder)
    let.load_checkpoint(same, folder)
    assert_close(*(cell.fields(gather=True).stress for cell in (same, saved)), 1e-12)
    with pytest.raises(let.InputError, match=r"different (materials|expansions)"):
        let.load_checkpoint(other, folder)


def test_a_failed_step_keeps_the_constants_of_the_converged_one():
    domain = unit_mesh("quadrilateral", 3)
    E = fem.Constant(domain, 1.0)
    composite = let.Composite(
        let.LinearElastic(E=E, nu=0.3), [(lambda x: x[0] - 0.5, Cubic(RESIN, 1, 0.5))]
    )
    test = Tension(domain, composite)
    test.pull.value, problem = 0.01, test.problem()
    problem.solve()
    before = test.body.fields(gather=True).stress
    test.pull.value, E.value = 5, 3
    with pytest.raises(let.ConvergenceError):
        problem.solve()
    assert_close(test.body.fields(gather=True).stress, before, 1e-12)
