import csv

import numpy as np
import pytest
import ufl
from cases import SPHERE, run
from dolfinx import fem, mesh
from matplotlib.image import imread
from series import read_series
from support import COMM, GLASS, RESIN, assert_close, both_backends, cell_of, glass_in_resin

import dolfinx_let as let


@both_backends
@pytest.mark.parametrize("cells", [(5, 4, 3), (1, 6)])
def test_vtk_reads_back_the_fields_where_they_belong(folder, backend, cells):
    dim = len(cells)
    metal = let.J2(E=1, nu=0.3, yield_stress=0.01, hardening=0.1)
    grid = let.Grid((1, 2, 1.5)[:dim], cells, origin=(3, -1, 0)[:dim])
    composite = let.Composite(metal, [(let.Sphere((3.1, -0.3, 0.5)[:dim], 0.45), GLASS)])
    cell = let.UnitCell(grid, composite, backend=backend)
    writer = let.FieldWriter(folder / "fields.pvd", {"metal": metal, "glass": GLASS})
    cell.load(strain={"xx": 0.02, "xy": 0.01}, steps=2, callback=lambda _: writer.write(cell))
    (first, _), (last, found) = read_series(folder / "fields.pvd")
    assert (first, last) == (0.5, 1)

    index = tuple(((found["centers"][:, :dim] - grid.origin) / grid.spacing).astype(int).T)
    whole, own = cell.fields(gather=True), cell.fields(metal, gather=True)
    pairs = (0, 1, 2, 0, 1, 0), (0, 1, 2, 1, 2, 2)
    for name, fields, values in [
        ("stress", whole, whole.stress[:, *pairs]),
        ("strain", whole, whole.strain[:, *pairs]),
        ("energy", whole, whole.energy),
        ("stress in metal", own, own.stress[:, *pairs]),
        ("strain in metal", own, own.strain[:, *pairs]),
    ]:
        np.testing.assert_allclose(
            found[name], fields.per_cell(values)[index], rtol=1e-5, atol=1e-9
        )
    assert found["size"].sum() == pytest.approx(np.prod(grid.size))
    assert found["fraction of glass"].mean() == pytest.approx(cell.fractions[GLASS])
    assert found["plastic strain"] @ found["size"] == pytest.approx(
        own.volume @ own.state["plastic_strain"]
    )
    cut = (found["fraction of glass"] > 0) & (found["fraction of metal"] > 0)
    np.testing.assert_allclose(np.linalg.norm(found["normal"], axis=1), cut, atol=1e-6)
    assert (found["von Mises"] <= whole.per_cell(whole.von_mises)[index] * (1 + 1e-6)).all()
    nodes = tuple(np.round((found["x"][:, :dim] - grid.origin) / grid.spacing).astype(int).T)
    assert_close(found["displacement"][:, :dim], cell.displacement()[nodes], 1e-6)


@pytest.mark.parametrize("kind", ["triangle", "tetrahedron"])
def test_a_user_s_problem_is_written_and_drawn(folder, kind):
    domain = (
        mesh.create_unit_square(COMM, 3, 3)
        if kind == "triangle"
        else mesh.create_unit_cube(COMM, 3, 3, 3)
    )
    V = fem.functionspace(domain, ("Lagrange", 2))
    T, v = fem.Function(V), ufl.TestFunction(V)
    body = let.MaterialField(domain, let.Conductor(k=2), ufl.grad(T))
    cold = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    problem = let.Problem(ufl.dot(body.stress, ufl.grad(v)) * body.dx - 4 * v * ufl.dx, T, [cold])
    problem.solve()
    let.FieldWriter(folder / "heat.pvd").write(problem)
    [(_, found)] = read_series(folder / "heat.pvd")
    x = found["x"][:, 0]
    assert_close(found["temperature"], 2 * x - x**2, 1e-6)
    assert_close(found["flux"][:, 0], 4 * found["centers"][:, 0] - 4, 1e-5)
    picture = let.plot_slice(problem, "flux x").axes[0].images[0].get_array()
    assert picture[:, 0].max() < -2.5 < -1.5 < picture[:, -1].min()


@pytest.mark.parametrize("kind", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_the_picture_of_a_plane_mesh_has_its_outline(kind):
    domain = mesh.create_unit_square(COMM, 3, 2, kind)
    domain.geometry.x[:, 0] += domain.geometry.x[:, 1]
    V = fem.functionspace(domain, ("Lagrange", 1))
    T, v = fem.Function(V), ufl.TestFunction(V)
    body = let.MaterialField(domain, let.Conductor(k=2), ufl.grad(T))
    cold = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9), V)
    problem = let.Problem(ufl.dot(body.stress, ufl.grad(v)) * body.dx - v * ufl.dx, T, [cold])
    problem.solve()
    [image] = let.plot_slice(problem, "flux y").axes[0].images
    assert_close(np.array(image.get_extent()), np.array([0, 2, 0, 1]), 1e-12)
    y, x = (np.indices(image.get_array().shape) + 0.5) / len(image.get_array())
    assert (image.get_array().mask == (np.abs(2 * x - y - 0.5) > 0.5)).all()


def test_an_existing_series_is_refused_or_continued(folder):
    cell = cell_of((2, 2), let.HalfSpace((0.3, 0), (1, 0)))
    cell.load()
    for time in (1, 2, 3):
        let.FieldWriter(folder / "a.pvd", append=True).write(cell, time)
    with pytest.raises(let.InputError, match="exists"):
        let.FieldWriter(folder / "a.pvd").write(cell)
    let.FieldWriter(folder / "a.pvd", append=True).write(cell, 2)
    assert [time for time, _ in read_series(folder / "a.pvd")] == [1, 2]


NAME = '=1+1, <b> & "$\\frac$" é'


def test_a_run_writes_everything_and_names_stay_text(folder):
    case = SPHERE.replace('"glass"', f"'{NAME}'").replace("materials.glass", f"materials.'{NAME}'")
    case += "[[load]]\nsteps = 3\nstrain = { xx = 0.01 }\nstress = { yy = 0 }\n"
    status, result = run(
        folder,
        case + "[output]\nfields = true\nevery = 2\nplots = true\naverages = true\ntangent = true",
    )
    assert status == 0
    series = dict(read_series(folder / "out/fields.pvd"))
    assert list(series) == pytest.approx([2 / 3, 1])
    assert series[1][f"fraction of {NAME}"].mean() == pytest.approx(result["fractions"][NAME])
    with (folder / "out/response.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["stress_xx"]) for row in rows] == [
        step["stress"][0][0] for step in result["steps"]
    ]
    assert (
        float(rows[2][f"stress_xx in {NAME}"]) == result["steps"][2]["phases"][NAME]["stress"][0][0]
    )
    assert all(heading[0].isalpha() for heading in rows[0])
    assert result["tangent"][0][0][0][0] == pytest.approx(1.8701973626)
    assert run(folder, case, command="check")[0] == 0
    for name in ("response", "slices", "case-check"):
        assert imread(folder / f"out/{name}.png").std() > 0.05


def test_check_reports_without_solving(folder, capsys):
    assert run(folder, SPHERE, command="check") == (0, None)
    printed = COMM.bcast(capsys.readouterr().out)
    for fact in (
        "1 × 1 × 1",
        "8×8×8",
        "Cut cells      224 (43.8 %)",
        "glass  0.260321",
        "Memory needed",
    ):
        assert fact in printed


@pytest.mark.serial
def test_the_plots_show_the_numbers():
    cell = let.UnitCell(let.Grid((1, 1), 4), glass_in_resin(let.Layer((0, 0.125), (0, 1), 0.25)))
    angles, moduli = let.plot_modulus(cell.stiffness()).axes[0].lines[0].get_data()
    assert moduli[np.isclose(angles, np.pi / 2)] == pytest.approx(
        cell.stiffness().young_modulus((0, 1))
    )
    steps = cell.load(strain={"xx": 0.01}, steps=2)
    line, _ = let.plot_response(steps).axes[0].lines
    assert_close(line.get_xydata(), [(s.strain[0, 0], s.stress[0, 0]) for s in steps], 1e-14)
    picture = (
        let.plot_slice(cell, "fraction of resin", materials={"resin": RESIN})
        .axes[0]
        .images[0]
        .get_array()
    )
    assert (picture[:120].max(), picture[120:].min()) == (0, 1)
    with pytest.raises(let.InputError, match="did you mean 'von Mises'"):
        let.plot_slice(cell, "von mieses")


def test_a_grid_too_large_for_memory_is_refused_at_once(folder, capsys):
    assert run(folder, SPHERE.replace("[8, 8, 8]", "100000")) == (2, None)
    assert "100000×100000×100000 cells needs about" in COMM.bcast(capsys.readouterr().err)


def test_a_slice_finds_an_inclusion_that_the_middle_would_miss():
    cell = cell_of((12, 12, 12), let.Sphere((0.5, 0.5, 0.15), 0.12))
    cell.load()
    assert let.plot_slice(cell, "fraction of material 1").axes[0].images[0].get_array().max() > 0.5
