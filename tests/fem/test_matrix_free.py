"""A large unit cell on a mesh has no matrix. It gives what an assembled one does."""

import logging

import pytest
from support import GLASS, RESIN, Cubic, assert_close, glass_in_resin, unit_mesh

import dolfinx_let as let
from dolfinx_let._fem import backend
from dolfinx_let._fem.assembled import AssembledTangent
from dolfinx_let._fem.matrix_free import MatrixFreeTangent

METAL = let.J2(E=1, nu=0.3, yield_stress=1e-3, hardening=0.1)
RUBBERS = let.NeoHookean(E=1, nu=0.45), let.NeoHookean(E=5, nu=0.3)
STRAIN = {"strain": {"xx": 0.01, "xy": 0.003}}
TENSION = {"strain": {"xx": 0.004}, "stress": {"yy": 0}, "steps": 2}


@pytest.fixture
def both_ways(monkeypatch):
    """Build a cell with and without a matrix, whatever its size."""

    def cells(*arguments, **options):
        for kind in (AssembledTangent, MatrixFreeTangent):
            monkeypatch.setattr(
                backend, "is_small", lambda *_, small=kind is AssembledTangent: small
            )
            cell = let.UnitCell(*arguments, rtol=1e-10, **options)
            assert isinstance(cell._core.backend._tangent, kind)
            yield cell

    return cells


@pytest.mark.parametrize(
    ("kind", "materials", "options", "load"),
    [
        ("hexahedron", (RESIN, GLASS), {}, STRAIN),
        ("tetrahedron", (RESIN, GLASS), {"boundary": "displacement"}, STRAIN),
        ("quadrilateral", (RESIN, GLASS), {"boundary": "traction"}, STRAIN),
        ("quadrilateral", (METAL, GLASS), {"fbar": True}, TENSION),
        ("quadrilateral", RUBBERS, {"fbar": True}, {"F": {"xy": 0.2}}),
        ("quadrilateral", (Cubic(RESIN, 1e3), GLASS), {"method": "gpla"}, STRAIN),
        ("triangle", (let.Conductor(k=1), let.Conductor(k=9)), {}, {"gradient": (1, 2)}),
    ],
    ids=["distorted", "fixed", "traction", "plastic", "finite", "unsymmetric", "conduction"],
)
def test_the_fields_are_those_of_the_assembled_matrix(both_ways, kind, materials, options, load):
    domain = unit_mesh(kind, 5, 0.04)
    dim = domain.topology.dim
    composite = let.Composite(materials[0], [(let.Sphere([0.45] * dim, 0.3), materials[1])])
    found, iterations = [], []
    for cell in both_ways(domain, composite, **options):
        iterations.append(sum(step.iterations for step in cell.load(**load)))
        found.append(cell.fields(gather=True).stress)
    assert_close(*found, 1e-8)
    # An inexact product would need a second step, where the first is otherwise exact.
    assert iterations[1] == 1 if iterations[0] == 1 else iterations[1] <= iterations[0] + 3


def test_a_second_order_mesh_gives_the_assembled_stiffness(both_ways):
    disc = glass_in_resin(let.Sphere((0.2, 0.4), 0.3))
    cells = both_ways(*let.conforming_mesh(let.Grid((1, 1), 6), disc, degree=2))
    assert_close(*(cell.stiffness().voigt for cell in cells), 1e-9)


def test_moving_a_shape_renews_the_product(both_ways):
    found = []
    for cell in both_ways(unit_mesh("quadrilateral", 7), glass_in_resin(let.Sphere((0, 0), 0.2))):
        cell.load(**STRAIN)
        cell.move(glass_in_resin(let.Sphere((0.5, 0.4), 0.35)))
        [step] = cell.load(**STRAIN)
        assert step.iterations == 1
        found.append(step.stress)
    assert_close(*found, 1e-9)


@pytest.mark.parametrize("options", [{}, {"pc_type": "gamg"}], ids=["scalar", "vector"])
def test_multigrid_stays_positive_in_a_foam(options, caplog):
    foam = let.Composite(RESIN, [(let.Sphere((0.5, 0.5, 0.5), 0.68), let.Void())])
    grid = let.Grid((1, 1, 1), 24 if not options else 20)
    [expected] = let.UnitCell(grid, foam).load(**STRAIN)
    with caplog.at_level(logging.DEBUG, "dolfinx_let"):
        [step] = let.UnitCell(grid, foam, backend="ufl", petsc_options=options).load(**STRAIN)
    assert "iterations, converged" in caplog.text
    assert "indefinite" not in caplog.text
    assert_close(step.stress, expected.stress, 1e-6)
