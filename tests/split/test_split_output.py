"""Split cells in case files, in ParaView's files and in pictures."""

import numpy as np
import pytest
from cases import run
from packs import split_cell
from series import read_series
from support import COMM, GLASS, RESIN, assert_close

import dolfinx_let as let

CASE = """
cell = { size = [1, 1], cells = 16, matrix = "resin" }
materials.resin = { model = "conductor", k = 1 }
materials.glass = { model = "conductor", k = 10 }
shapes = [{ type = "sphere", center = [0.5, 0.45], radius = 0.3, material = "glass" }]
output = { fields = true, plots = true }
"""
SPLIT = 'discretization.method = "split"\n'
NEUTRAL = '[[interfaces]]\nbetween = ["glass", "resin"]\nresistance = 0.27\n'


def test_a_case_with_a_resistance_runs_is_checked_and_converges(folder, capsys):
    status, result = run(folder, CASE + SPLIT + NEUTRAL)
    assert status == 0
    assert_close(result["conductivity"], np.eye(2), 1e-3)
    [(_, patches)] = read_series(folder / "out/fields-interfaces.pvd")
    assert_close(patches["normal flux"], -patches["normal"][:, 0], 0.05)

    assert run(folder, CASE + SPLIT + NEUTRAL, command="check")[0] == 0
    assert "split, 0 left as laminates" in COMM.bcast(capsys.readouterr().out)
    status, result = run(folder, CASE + NEUTRAL, command="converge")
    assert np.abs(result["conductivity"] - np.eye(2)).max() < result["error"] < 1e-3


@pytest.mark.parametrize(
    "text, message",
    [
        (NEUTRAL, "need method = 'split'"),
        (SPLIT + NEUTRAL.replace('"glass"', '"glas"'), "interface 1: unknown material 'glas'"),
        (SPLIT + NEUTRAL.replace("resistance", "resistence"), "did you mean 'resistance'"),
        (SPLIT + NEUTRAL.replace("resistance", "shear_stiffness"), "conductors have a resistance"),
        (SPLIT + NEUTRAL.replace('["glass", "resin"]', '"glass"'), "two different materials"),
    ],
)
def test_a_bad_interface_in_a_case_names_its_cause(folder, capsys, text, message):
    assert run(folder, CASE + text)[0] == 2
    assert message in COMM.bcast(capsys.readouterr().err)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("thickness", [0.02, 0.5])
def test_paraview_gets_each_piece_in_its_shape_with_its_own_stress(folder, dim, thickness):
    normal = np.array([1, 1, 0] if thickness < 0.1 else [0, 1, 0])
    layer = let.Layer((0.5, 0.5, 0.5)[:dim], normal[:dim], thickness)
    cell = split_cell((4,) * dim, RESIN, (layer, GLASS))
    cell.load(strain={"xx": 1, "yy": 0.5})
    let.FieldWriter(folder / "f.pvd", {"glass": GLASS}).write(cell)
    [(_, cells)], [(_, pieces)], [(_, patches)] = (
        read_series(folder / f"f{name}.pvd") for name in ("", "-pieces", "-interfaces")
    )
    glass, stress = pieces["material"] == 1, cell.averages()[GLASS].stress
    assert pieces["size"].sum() == pytest.approx(1)
    assert pieces["size"][glass].sum() == pytest.approx(cell.fractions[GLASS], rel=1e-5)
    assert_close(pieces["stress"][glass, 0], stress[0, 0], 1e-5)
    assert cells["stress"][:, 0].mean() == pytest.approx(cell.steps[0].stress[0, 0], rel=1e-5)
    assert cells["fraction of glass"].mean() == pytest.approx(cell.fractions[GLASS], rel=1e-5)
    assert patches["size"].sum() == pytest.approx(2 * np.linalg.norm(normal), rel=1e-3)
    assert_close(patches["traction"], patches["normal"] @ stress, 1e-4)


def test_a_slice_draws_the_interface_sharp_and_the_traction_on_it():
    cell = split_cell((12, 12, 12), RESIN, (let.Sphere((0.5, 0.5, 0.5), 0.35), GLASS))
    cell.load(strain=np.eye(3))
    material, traction = (
        let.plot_slice(cell, name, at=0.52).axes[0].images[0].get_array()
        for name in ("material", "normal traction")
    )
    line = (np.arange(len(material)) + 0.5) / len(material) - 0.5
    distance = np.hypot(np.hypot(line[:, None], line), 0.02) - 0.35
    assert np.abs(distance[material != (distance < 0)]).max() < 0.1 / 12
    assert np.abs(distance[~traction.mask]).max() < 0.2 / 12
    pressure = np.trace(cell.averages()[GLASS].stress) / 3
    assert traction.mean() == pytest.approx(pressure, rel=0.1)


def test_only_split_cells_have_interface_fields():
    cell = let.UnitCell(let.Grid((1, 1), 4), RESIN)
    with pytest.raises(let.InputError, match="set method = 'split'"):
        cell.interface_fields(RESIN)
