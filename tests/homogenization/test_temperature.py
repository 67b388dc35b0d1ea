"""Thermal strain, in unit cells and in a user's own form."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import BEST, RESIN, Cubic, assert_close, both_backends, unit_mesh

import dolfinx_let as let

FREE = dict.fromkeys(("xx", "yy", "zz", "yz", "xz", "xy"), 0)
ONE = let.Grid((1, 1, 1), 1)
SOFT, STIFF = (
    let.LinearElastic(E=3, nu=0.35, expansion=6e-5),
    let.LinearElastic(E=70, nu=0.2, expansion=5e-6),
)


@both_backends
def test_heated_layers_meet_their_closed_form(backend):
    composite = let.Composite(SOFT, [(let.Layer((0.5, 0.5, 0.5), (0, 0, 1), 0.3), STIFF)])
    cell = let.UnitCell(
        let.Grid((1, 1, 1), (2, 2, 5)), composite, backend=backend, fractions="exact"
    )
    [step] = cell.load(temperature=80, stress=FREE)
    f, alpha, nu = np.array([[0.7, 0.3], [6e-5, 5e-6], [0.35, 0.2]])
    biaxial = np.array([3, 70]) / (1 - nu)
    along = 80 * (f * biaxial) @ alpha / (f @ biaxial)
    across = f @ (80 * alpha - 2 * nu / (1 - nu) * (along - 80 * alpha))
    assert_close(step.strain, np.diag([along, along, across]), 1e-8)
    assert_close(80 * cell.thermal_expansion(), step.strain, 1e-8)
    for material, stress in zip((SOFT, STIFF), biaxial * (along - 80 * alpha), strict=True):
        found = cell.fields(material, gather=True).stress
        assert_close(found, np.broadcast_to(np.diag([stress, stress, 0]), found.shape), 1e-7)


def own_law(**free_strain):
    law = Cubic(RESIN, 10)
    vars(law).update(free_strain)
    return law


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [
        lambda **k: let.LinearElastic(E=1, nu=0.3, **k),
        lambda **k: let.J2(E=1, nu=0.3, yield_stress=1e-3, hardening=0.1, **k),
        lambda **k: let.NeoHookean(E=1, nu=0.3, **k),
        lambda **k: let.FiniteJ2(E=1, nu=0.3, yield_stress=1e-3, hardening=0.1, **k),
        own_law,
    ],
    ids=["elastic", "j2", "neo-hookean", "finite-j2", "own"],
)
def test_every_solid_expands_freely_without_stress(make):
    material = make(expansion=1e-4, eigenstrain={"xx": 5e-4})
    cell = let.UnitCell(ONE, material)
    free = (
        {"P": {"xx": 0, "yy": 0, "zz": 0}}
        if material.kinematics == "finite-strain"
        else {"stress": FREE}
    )
    cell.load(**free)
    step = cell.load(temperature=300, steps=2)[-1]
    assert_close(step.gradient, np.diag([0.0305, 0.03, 0.03]), 1e-8)
    assert step.temperature == 300
    assert np.abs(cell.fields(gather=True).energy).max() < 1e-15 or make is own_law


def test_a_held_bar_yields_on_cooling_and_keeps_a_stress_when_warm_again():
    cell = let.UnitCell(ONE, let.J2(E=200e3, nu=0.3, yield_stress=300, expansion=1e-5))
    free = {name: 0 for name in FREE if name != "xx"}
    assert cell.load(temperature=-250, stress=free, steps=5)[-1].stress[0, 0] == pytest.approx(300)
    assert cell.load(temperature=0, steps=2)[-1].stress[0, 0] == pytest.approx(300 - 500)


def test_a_cooled_cell_resumes_from_a_checkpoint_at_its_temperature(folder):
    metal = let.J2(E=3, nu=0.35, yield_stress=5e-3, hardening=0.1, expansion=6e-5)
    composite = let.Composite(metal, [(let.Sphere((0.5, 0.5), 0.3), STIFF)])
    first, second = (let.UnitCell(let.Grid((1, 1), 8), composite, fbar=True) for _ in range(2))
    first.load(temperature=-100, stress={"xx": 0, "yy": 0}, steps=3)
    let.save_checkpoint(first, folder)
    let.load_checkpoint(second, folder)
    assert_close(*(cell.fields(metal, gather=True).stress for cell in (first, second)), 1e-12)
    assert [s.residuals for s in first.steps] == [s.residuals for s in second.steps]
    assert_close(*(cell.load(strain={"xx": 0})[0].stress for cell in (first, second)), 1e-12)


def heated_body(composite, **options):
    """A free square, heated by twice the Function T."""
    domain = unit_mesh("quadrilateral", 10)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    T = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    body = let.MaterialField(domain, composite, ufl.grad(u), temperature=2 * T, **options)
    problem = let.Problem(ufl.inner(body.stress, ufl.grad(v)) * body.dx, u)
    return body, problem, T, u


@pytest.mark.parametrize("options", [{}, {"fbar": True}, BEST], ids=str)
def test_a_temperature_field_acts_as_each_phase_s_own_eigenstrain(options):
    def rise(x):
        return 40 * x[0] * x[1]

    disc = let.Sphere((0.5, 0.5), 0.35)
    body, problem, T, _ = heated_body(let.Composite(SOFT, [(disc, STIFF)]), **options)
    problem.solve()
    T.interpolate(rise)
    assert problem.solve().iterations == 1
    soft = let.LinearElastic(E=3, nu=0.35, eigenstrain=lambda x: 12e-5 * rise(x))
    stiff = let.LinearElastic(E=70, nu=0.2, eigenstrain=lambda x: 1e-5 * rise(x))
    with pytest.warns(UserWarning, match="no effect"):
        other, problem, _, _ = heated_body(let.Composite(soft, [(disc, stiff)]), **options)
    problem.solve()
    a, b = body.fields(STIFF, gather=True), other.fields(stiff, gather=True)
    assert_close(a.stress, b.stress, 1e-8)
    assert np.abs(a.stress).max() > 1e-3


@pytest.mark.filterwarnings("error")
def test_a_free_body_in_plane_strain_expands_by_one_plus_nu_and_the_workaround_warns():
    body, problem, T, u = heated_body(let.J2(E=1, nu=0.3, yield_stress=1, expansion=1e-5))
    T.x.array[:] = 50
    problem.solve()
    assert_close(body.fields(gather=True).strain[:, 0, 0], 1.3e-3, 1e-8)
    with pytest.warns(UserWarning, match="pass temperature=T"):
        let.MaterialField(u.function_space.mesh, RESIN, ufl.grad(u) - 1e-5 * T * ufl.Identity(2))
    T.x.array[:] = np.nan
    with pytest.raises(let.InputError, match="temperature: it must be a finite scalar"):
        problem.solve()


def test_heat_that_no_material_feels_is_pointed_out():
    with pytest.warns(UserWarning, match="no material has an expansion"):
        let.UnitCell(ONE, RESIN).load(temperature=100)
    with pytest.warns(UserWarning, match="no material has an expansion"):
        heated_body(RESIN)
    held = let.UnitCell(ONE, let.Laminate(RESIN, STIFF, 0.5, (0, 0, 1))).load(temperature=100)
    assert held[0].stress[0, 0] < 0
