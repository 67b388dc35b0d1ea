"""Solids that do not connect the faces of the cell."""

import numpy as np
import pytest
from cases import run
from support import COMM, assert_close, both_backends

import dolfinx_let as let

COPPER, VOID = let.Conductor(k=400), let.Void()
RODS = """
cell = { size = [1, 1, 1], cells = 8, matrix = "air" }
materials.air = { model = "void" }
materials.rod = { model = "linear-elastic", E = 2, nu = 0.3, expansion = 1e-5 }
shapes = [{ type = "box", center = [0.5, 0.5, 0.5], size = [0.5, 0.5, 1], material = "rod" }]
output = { plots = true }
"""


@both_backends
def test_sheets_conduct_along_themselves_and_not_at_all_across(backend):
    sheets = let.Composite(VOID, [(let.Layer((0, 0.3), (0, 1), 0.37), COPPER)])
    with pytest.warns(UserWarning, match="no path connects the faces along y, so"):
        k = let.UnitCell(let.Grid((1, 1), 8), sheets, backend=backend).conductivity()
    assert k.tolist() == [[pytest.approx(148), 0], [0, 0]]


@pytest.mark.parametrize("rtol", [1e-8, 1e-5])
def test_an_oblique_direction_is_named_too(rtol):
    wavy = let.LevelSet(lambda x: np.cos(2 * np.pi * (x[0] - x[1])) + 0.4 * np.sin(6.283 * x[0]))
    cell = let.UnitCell(let.Grid((1, 1), 24), let.Composite(VOID, [(wavy, COPPER)]), rtol=rtol)
    with pytest.warns(UserWarning, match=r"\(x, y\) = \(0.71, -0.71\)"):
        across, along = np.linalg.eigvalsh(cell.conductivity())
    assert abs(across) < 1e-14 * along
    assert 150 < along < 220


def test_a_poor_path_is_still_a_path():
    air = let.Conductor(k=400e-8)
    parts = [(let.Layer((0, 0.3), (0, 1), 0.5), air), (let.Layer((0.25, 0), (1, 0), 0.25), VOID)]
    with pytest.warns(UserWarning, match="along x, so"):
        k = let.UnitCell(let.Grid((1, 1), 8), let.Composite(COPPER, parts)).conductivity()
    assert k[1, 1] == pytest.approx(0.75 * 2 * 400e-8, rel=1e-6)


def test_free_rods_have_one_modulus_and_one_expansion():
    solid = let.LinearElastic(E=2, nu=0.3, expansion=1e-5)
    rods = let.Composite(VOID, [(let.Box((0.5, 0.5, 0.5), (0.5, 0.5, 1)), solid)])
    cell = let.UnitCell(let.Grid((1, 1, 1), 8), rods)
    with pytest.warns(UserWarning, match="xx, yy, yz, xz or xy"):
        stiffness = cell.stiffness()
    assert stiffness.young_modulus((0, 0, 1)) == pytest.approx(0.5)
    assert stiffness.young_modulus((1, 0, 1)) == stiffness.bulk_modulus == 0
    assert np.isnan(stiffness.poisson_ratio((0, 0, 1), (1, 0, 0)))
    assert np.count_nonzero(np.isfinite(stiffness.compliance)) == 1
    expansion = cell.thermal_expansion()
    assert expansion[2, 2] == pytest.approx(1e-5)
    assert np.count_nonzero(np.isnan(expansion)) == 8


def test_the_command_writes_no_number_for_an_undefined_expansion(folder, capsys):
    status, result = run(folder, RODS)
    assert status == 0
    assert np.diag(result["thermal_expansion"]).tolist() == [None, None, pytest.approx(1e-5)]
    assert "so the stiffness is zero there" in result["warnings"][0]
    printed = COMM.bcast(capsys.readouterr().out)
    assert "x 0   y 0   z 0.5" in printed
    assert "x   undefined  undefined  undefined" in printed


def test_converge_does_not_refine_a_zero():
    voxels = np.zeros((16,) * 3, "u1")
    voxels[2:5, 2:5, 2:5] = voxels[9:13, 9:13, 9:12] = 1
    image = let.Image(voxels)
    with pytest.warns(UserWarning, match="along x, y or z") as caught:
        study = let.converge(image.grid(), let.Composite.from_labels(image, {0: VOID, 1: COPPER}))
    assert (len(caught), study.error, study.cells[-1]) == (1, 0, (16, 16, 16))
    assert not study.value.any()


def test_converge_keeps_a_zero_in_one_direction():
    sheets = let.Composite(VOID, [(let.Layer((0, 0.3), (0, 1), 0.37), COPPER)])
    with pytest.warns(UserWarning, match="along y"):
        study = let.converge(let.Grid((1, 1), 8), sheets)
    assert_close(study.value, np.diag([148, 0]), 1e-7)
    assert study.value[1, 1] == 0
