import numpy as np
import pytest
from support import GLASS, RESIN, all_methods, assert_close, cell_of, glass_in_resin

import dolfinx_let as let

MIDDLE = (0.5, 0.5, 0.5)
TURNED = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
BALL, CAP = let.Sphere(MIDDLE, 0.4), let.HalfSpace(MIDDLE, (1, 2, 3))


@pytest.mark.parametrize(
    ("shape", "volume"),
    [
        (BALL, 4 / 3 * np.pi * 0.4**3),
        (let.Sphere((0, 1, 7), 0.4), 4 / 3 * np.pi * 0.4**3),
        (let.Ellipsoid((0.9, 0.1, 0.5), (0.45, 0.3, 0.2), TURNED), 4 / 3 * np.pi * 0.027),
        (let.Ellipsoid(MIDDLE, (0.65, 0.2, 0.2), [[1, 1, 1], [1, -1, 0], [1, 1, -2]]), 0.10891),
        (let.Cylinder((0, 0.9, 0.3), (0, 0, 2), 0.3), np.pi * 0.09),
        (let.Cylinder(MIDDLE, (1, 0, 0), 0.3, length=1), np.pi * 0.09),
        (let.Cylinder((0.1, 0.4, 0), (1, 1, 0), 0.2), np.pi * 0.04 * 2**0.5),
        (let.Cylinder((0.1, 0.4, 0), (1, -1, 1), 0.2), np.pi * 0.04 * 3**0.5),
        (let.Cylinder((0.9, 0.9, 0.1), (1, 0.37, 0.2), 0.25, length=0.6), np.pi * 0.0625 * 0.6),
        (let.Box((0.03, 0.5, 0.97), (0.5, 0.61, 0.43)), 0.5 * 0.61 * 0.43),
        (let.Box(MIDDLE, (0.53, 1, 0.43)), 0.53 * 0.43),
        (let.Layer(MIDDLE, (1, 1, 0), 0.2), 0.2 * 2**0.5),
        (CAP, 0.5),
        (BALL & CAP, 2 / 3 * np.pi * 0.4**3),
        (BALL - let.Sphere(MIDDLE, 0.25), 4 / 3 * np.pi * (0.4**3 - 0.25**3)),
        (let.Sphere((0, 0, 0), 0.4) - let.HalfSpace((0, 0, 0), (1, 1, 0)), 2 / 3 * np.pi * 0.064),
        (let.Sphere((0, 0, 0), 0.3) | let.Sphere(MIDDLE, 0.3), 8 / 3 * np.pi * 0.027),
        (
            let.Box(MIDDLE, (1, 1, 0.5)) - let.Cylinder((0, 0, 0), (0, 0, 1), 0.3),
            0.5 - 0.045 * np.pi,
        ),
        (BALL & (lambda x: x[0] - 0.5), 2 / 3 * np.pi * 0.4**3),
        (let.LevelSet(lambda x: np.linalg.norm(x, axis=0) - 0.4, [[-0.4] * 3, [0.4] * 3]), 0.26808),
    ],
)
def test_a_shape_keeps_its_volume_in_a_periodic_cell(shape, volume):
    assert cell_of((48, 50, 47), shape).fractions[GLASS] == pytest.approx(volume, rel=0.01)


def test_a_shape_is_a_level_set_of_dolfinx_points():
    x = np.array([[0.5, 0.5], [0.5, 1.0], [0.0, 0.0]])
    np.testing.assert_allclose(let.Sphere((0.5, 0.5), 0.2)(x), [-0.2, 0.3])
    np.testing.assert_allclose(let.Ellipsoid((0.5, 0.5), (0.4, 0.2))(x), [-0.2, 0.3])


@all_methods
@pytest.mark.parametrize("size", [(0.5, 0.1, 0.3), (0.1, 0.1, 0.1)])
def test_a_box_with_its_faces_on_grid_planes_cuts_no_cell(method, size):
    box = let.Box(np.add((0.1, 0.3, 0.6), np.divide(size, 2)), size)
    assert cell_of((10, 10, 10), box, method=method).fractions[GLASS] == pytest.approx(
        np.prod(size)
    )


def test_a_cut_cell_with_no_gradient_stays_between_the_bounds():
    def saddle(x):
        return np.cos(2 * np.pi * x[0]) * np.cos(2 * np.pi * x[1])

    cell = cell_of((2, 2), saddle)
    assert cell.fractions[GLASS] == pytest.approx(0.5)
    assert 2 / (1 / 10 + 1 / 1) < cell.stiffness().young_modulus((1, 0)) < 5.5 / 0.91


def test_the_scale_of_a_level_set_does_not_matter():
    expected = cell_of((6, 6, 6), BALL).stiffness().voigt
    for scale in (1e-200, 1e200):
        scaled = cell_of((6, 6, 6), lambda x, scale=scale: scale * BALL(x))
        assert_close(scaled.stiffness().voigt, expected, 1e-8)


def test_facing_surfaces_in_one_cell_add_up_and_do_not_cancel():
    sides = let.HalfSpace((0, 0.52), (0, 1)), let.HalfSpace((0, 0.7), (0, -1))
    expected = cell_of((3, 4), let.Layer((0, 0.11), (0, 1), 0.82)).stiffness().voigt
    assert_close(cell_of((3, 4), *sides).stiffness().voigt, expected, 1e-10)


@all_methods
def test_a_later_shape_covers_an_earlier_one(method):
    big, small = let.Sphere(MIDDLE, 0.42), let.Sphere(MIDDLE, 0.39)
    coat, grid = let.LinearElastic(E=3, nu=0.3), let.Grid((1, 1, 1), 12)
    outer, inner = (cell_of(grid.cells, s, method=method).fractions[GLASS] for s in (big, small))

    def fractions(*inclusions):
        cell = let.UnitCell(grid, let.Composite(RESIN, inclusions), method=method)
        return cell.fractions[GLASS], cell.fractions[coat]

    assert fractions((big, coat), (small, GLASS)) == pytest.approx((inner, outer - inner), abs=2e-5)
    assert fractions((small, GLASS), (big, coat)) == pytest.approx((0, outer), abs=2e-5)


def test_ela_on_two_by_two_cells_sees_no_inclusion_and_says_so():
    composite = glass_in_resin(let.Sphere((0.87, 1.21), 0.6))
    with pytest.warns(UserWarning, match="misses shape 1"):
        cell = let.UnitCell(let.Grid((2, 2), 2), composite, method="ela")
    assert cell.fractions[GLASS] == 0


def test_a_shape_between_the_nodes_gives_a_warning_that_names_it():
    with pytest.warns(UserWarning, match="misses shape 2 entirely"):
        cell_of((4, 4, 4), BALL, let.Sphere((0.1, 0.1, 0.1), 0.01))


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (lambda x: np.where(x[0] > 0.9, np.nan, x[0] - 0.5), r"shape 1: the level set is NaN at x"),
        (lambda x: np.where(x[0] > 0.9, np.inf, x[0] - 0.5), "infinite"),
        (lambda x: x - 0.5, r"shape \(3, \d+\).*one value for each point"),
        (lambda x: 1.0, r"shape \(\)"),
        (lambda x: x[0] < 0.5, "bool"),
        (let.Sphere((0.5, 0.5), 0.3), "2D but the domain is 3D"),
        (let.Cylinder(MIDDLE, (1, 0.377, 0), 0.1), "does not repeat"),
        (let.Layer(MIDDLE, (1, 0.377, 0), 0.1), "does not repeat"),
        (let.Sphere(MIDDLE, 400), "same unit"),
    ],
)
@pytest.mark.parametrize("backend", ["grid", "ufl"])
def test_a_bad_level_set_is_refused_on_every_rank(shape, message, backend):
    with pytest.raises(let.InputError, match=message):
        cell_of((4, 4, 4), shape, backend=backend)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: let.Sphere(MIDDLE, -1), "radius must be positive"),
        (lambda: let.Sphere((0, np.nan), 1), "center must be finite"),
        (lambda: let.Sphere((0,), 1), "center must be 2 or 3 numbers"),
        (lambda: let.Cylinder(MIDDLE, (0, 0, 0), 1), "axis must not be the zero vector"),
        (lambda: let.Ellipsoid((0, 0), (1, 2), [[1, 0], [1, 1]]), "perpendicular"),
        (lambda: BALL | let.Sphere((0, 0), 1), "2D shape cannot be combined"),
        (lambda: let.Grid((1, 1), (4, 4, 4)), "size has 2 numbers but cells has 3"),
        (lambda: let.Grid((1, 1), 2.5), "whole number"),
        (lambda: let.Composite(RESIN, [BALL, GLASS]), "pairs"),
        (lambda: let.Composite(RESIN, [(GLASS, BALL)]), "must be a material"),
    ],
)
def test_impossible_geometry_is_refused(make, message):
    with pytest.raises(let.InputError, match=message):
        make()
