"""One crystal, against closed forms."""

import numpy as np
import pytest
from crystals import ALUMINIUM, crystal
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from support import assert_close

import dolfinx_let as let

pytestmark = pytest.mark.serial

FREE = {"yy": 0, "zz": 0}


def pulled(material, strain, steps):
    """Pull along x at the true strain rate 0.001, and return the cell."""
    cell = let.UnitCell(let.Grid((1, 1), 1), material, plane="generalized")
    for k in range(1, steps + 1):
        cell.load(F={"xx": np.exp(strain * k / steps)}, P=FREE, duration=1e3 * strain / steps)
    return cell


@pytest.mark.parametrize("lattice", ["fcc", "bcc"])
@pytest.mark.parametrize("n", [5.5, 20])
def test_along_a_cube_edge_eight_systems_slip(lattice, n):
    cell = pulled(crystal(lattice=lattice, hardening=0, rate_exponent=n), 0.01, 10)
    expected = 6**0.5 * 31 * (6**0.5 / 8) ** (1 / n)
    assert cell.steps[-1].stress[0, 0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("a", "last"), [(2.25, 63), (1, 63), (0.5, 35), (1, None)])
def test_the_resistance_follows_its_rate_equation(a, last):
    material = crystal(hardening=300, hardening_exponent=a, saturation_resistance=last)
    state = let.drive(material, [np.diag([e, -e / 2, -e / 2]) for e in (0.01, 0.02)], dt=10).state
    slip = state["slip"][-1]
    assert np.count_nonzero(slip > 1e-6) == 8

    # Two of the eight lie on each plane.
    def rate(_, g):
        return 300 * (2 + 6 * 1.4) * np.maximum(1 - g / (last or np.inf), 0) ** a

    expected = solve_ivp(rate, (0, slip.max()), [31], rtol=1e-10, atol=1e-10).y[0, -1]
    assert_close(state["slip_resistance"][-1], expected, 1e-6)


@pytest.mark.parametrize("lattice", ["fcc", "bcc"])
def test_the_tangent_is_consistent_and_the_law_objective(lattice):
    material = crystal(lattice=lattice, orientation=(10, 33, 71), expansion=1e-5)
    path = np.cumsum(0.01 * np.random.default_rng(0).normal(size=(4, 3, 3)), axis=0)
    assert let.check_tangent(material, path) < 1e-6
    Q = Rotation.random(4, random_state=0).as_matrix()
    still, turning = (
        let.drive(material, path),
        let.drive(material, Q @ (np.eye(3) + path) - np.eye(3)),
    )
    assert_close(turning.P, Q @ still.P, 1e-9)
    assert_close(turning.state["orientation"], still.state["orientation"] @ Q.swapaxes(1, 2), 1e-9)
    assert_close(np.linalg.det(still.state["inverse_plastic_deformation"]), 1, 1e-13)


@pytest.mark.parametrize("changes", [{}, {"lattice": "bcc"}, {"rate_exponent": 100}])
def test_steps_of_five_per_cent_converge(changes):
    material, rng = crystal(**changes), np.random.default_rng(1)
    state, H = material.initial_state(500), 0
    for _ in range(3):
        H = H + 0.017 * rng.normal(size=(500, 3, 3))
        _, _, state, converged = material.update(H, state, 1.0)
        assert converged.all()


def test_one_large_step_comes_close_to_many_small_ones():
    material, end = crystal(orientation=(10, 40, 70)), 0.05 * np.outer((1, 0, 0), (0, 1, 0))
    coarse = let.drive(material, end, dt=50).stress[-1]
    fine = let.drive(material, np.linspace(0, 1, 101)[1:, None, None] * end, dt=0.5).stress[-1]
    assert coarse[0, 1] == pytest.approx(fine[0, 1], rel=0.01)


def test_in_simple_shear_the_lattice_turns_as_in_another_code():
    """The numbers are those of frodal/SCMM-hypo, an explicit UMAT, in 3000 steps."""
    path = np.linspace(0, 0.3, 301)[1:, None, None] * np.outer((1, 0, 0), (0, 1, 0))
    found = let.drive(crystal(orientation=(10, 40, 70)), path)
    angles = Rotation.from_matrix(found.state["orientation"][-1].T).as_euler("ZXZ", degrees=True)
    np.testing.assert_allclose(angles, (-3.011, 41.257, 71.070), atol=0.03)
    assert found.stress[-1, 0, 1] == pytest.approx(64.81, rel=1e-3)


def test_a_step_of_no_duration_is_elastic():
    axes, H = (10, 33, 71), 1e-7 * np.random.default_rng(0).normal(size=(1, 3, 3))
    elastic = let.LinearElastic(
        orientation=axes, **{k: ALUMINIUM[k] for k in ("C11", "C12", "C44")}
    )
    material = crystal(orientation=axes)
    found = material.update(H, material.initial_state(1), 0.0)
    assert_close(found.tangent, elastic.update(H, {}, 0).tangent, 1e-5)
    assert_close(material.energy(H, found.state), elastic.energy(H, {}), 1e-5)
    assert not let.drive(material, 1e5 * H, dt=0).state["slip"].any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lattice": "hcp"}, "unknown lattice"),
        ({"rate_exponent": 0.05}, "give 1/m = 20"),
        ({"slip_resistance": 31e6, "saturation_resistance": 63e6}, "same unit"),
        ({"saturation_resistance": 20}, "must not be below"),
        ({"C12": 2e5}, "stable cubic"),
    ],
)
def test_bad_constants_are_refused(changes, message):
    with pytest.raises(let.InputError, match=message):
        crystal(**changes)
