"""What makes the grid fast changes no result."""

import tracemalloc

import numpy as np
import pytest
from support import COMM, GLASS, RESIN, assert_close, cell_of, random_stiffness

import dolfinx_let as let
from dolfinx_let._grid import equations
from dolfinx_let._solvers import ksp

BALL = let.Sphere((0.5, 0.5, 0.5), 0.4)
LOAD = {"xx": 0.01, "xy": 0.004}


def solved(cell):
    """Return the mean stress, and the iterations that it took."""
    [step] = cell.load(strain=LOAD)
    return step.stress, step.linear_iterations


@pytest.mark.parametrize("boundary", ["periodic", "displacement", "traction"])
@pytest.mark.parametrize("cells", [(3, 2, 19), (5, 21)], ids=["3D", "2D"])
def test_anisotropic_voxels_in_runs_of_any_length_match_the_general_back_end(cells, boundary):
    rng, dim = np.random.default_rng(0), len(cells)
    labels = (np.cumsum(rng.random(cells) < 0.3) % 3).reshape(cells)
    image = let.Image(labels, voxel_size=(0.7, 1, 0.4)[:dim], axes="xyz"[:dim])
    materials = {
        k: let.LinearElastic(stiffness=random_stiffness(rng), eigenstrain={"xy": k / 100})
        for k in range(3)
    }
    stresses = []
    for name in ("grid", "ufl"):
        composite = let.Composite.from_labels(image, materials)
        cell = let.UnitCell(image.grid(), composite, boundary=boundary, backend=name, rtol=1e-11)
        [step] = cell.load(strain=LOAD)
        assert step.iterations == 1  # So the product agrees with the residual.
        fields = cell.fields(gather=True)
        stresses.append(fields.per_cell(fields.stress))
    assert_close(*stresses, 1e-8)


@pytest.mark.parametrize("boundary", ["periodic", "displacement"])
@pytest.mark.parametrize("inclusion", [GLASS, let.Void()], ids=["glass", "pore"])
def test_single_precision_costs_no_accuracy_and_few_iterations(inclusion, boundary, monkeypatch):
    found = []
    for least, precision in ((1, np.float32), (np.inf, np.float64)):
        monkeypatch.setattr(equations, "_SINGLE_FROM", least)
        composite = let.Composite(RESIN, [(BALL, inclusion)])
        cell = let.UnitCell(let.Grid((1, 1, 1), 12), composite, boundary=boundary, rtol=1e-9)
        found.append(solved(cell))
        assert cell._core.stepper.equations._preconditioner._inverse.dtype == precision
    (single, more), (double, fewer) = found
    assert_close(single, double, 1e-9)
    assert more <= 1.1 * fewer


@pytest.mark.parametrize(
    ("matrix", "inclusion", "options"),
    [
        (RESIN, let.Void(), {"rtol": 1e-12}),
        (*(let.LinearElastic(E=E, nu=0.49999999) for E in (1, 10)), {"fbar": True}),
        (RESIN, GLASS, {"petsc_options": {"ksp_type": "gmres"}}),
    ],
    ids=["pores that count", "incompressible", "gmres"],
)
def test_delicate_problems_take_no_more_iterations_on_a_large_grid(
    matrix, inclusion, options, monkeypatch
):
    found, composite = [], let.Composite(matrix, [(let.Sphere((0.5, 0.5), 0.3), inclusion)])
    for least in (1, np.inf):
        monkeypatch.setattr(equations, "_SINGLE_FROM", least)
        found.append(solved(let.UnitCell(let.Grid((1, 1), 32), composite, **options))[1])
    assert found[0] == found[1]


@pytest.mark.parametrize(("length", "modulus"), [(1e-15, 1e-20), (1e12, 1e25)])
def test_units_beyond_the_range_of_single_precision_change_nothing(length, modulus):
    glass, resin = (let.LinearElastic(E=m.E * modulus, nu=m.nu) for m in (GLASS, RESIN))
    composite = let.Composite(resin, [(let.Sphere([length / 2] * 3, 0.4 * length), glass)])
    stress, iterations = solved(let.UnitCell(let.Grid([length] * 3, 16), composite))
    expected, usual = solved(cell_of((16, 16, 16), BALL))
    assert_close(stress / modulus, expected, 1e-9)
    assert iterations == usual


def test_our_conjugate_gradients_take_the_steps_of_petsc_s():
    ours = solved(cell_of((9, 8, 7), BALL))
    theirs = solved(cell_of((9, 8, 7), BALL, petsc_options={"ksp_type": "cg"}))
    assert_close(ours[0], theirs[0], 1e-12)
    assert ours[1] == theirs[1]


def test_a_grid_too_large_for_petsc_s_indices_needs_none(monkeypatch):
    expected = solved(cell_of((6, 6, 6), BALL))[0]
    monkeypatch.setattr(ksp, "_MOST_UNKNOWNS", 100)
    assert_close(solved(cell_of((6, 6, 6), BALL))[0], expected, 1e-14)
    with pytest.raises(let.InputError, match="64-bit indices"):
        cell_of((6, 6, 6), BALL, petsc_options={"ksp_type": "minres"})


def test_no_rank_holds_more_than_its_share_of_350_bytes_a_cell():
    solved(cell_of((16, 16, 16), BALL))  # Loading the kernels does not count.
    tracemalloc.start()
    try:
        solved(cell_of((64, 64, 64), BALL, rtol=1e-2))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 100 < peak * COMM.size / 64**3 < 350
