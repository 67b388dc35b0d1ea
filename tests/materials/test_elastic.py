import numpy as np
import pytest
from support import GLASS, RESIN, Cubic, assert_close, layered, random_stiffness, voigt_of

import dolfinx_let as let

pytestmark = pytest.mark.serial


def update(material, H):
    return material.update(H, material.initial_state(len(H)), 1.0)


def test_uniaxial_stress_gives_young_s_modulus_and_poisson_s_ratio():
    stress = update(GLASS, np.diag([1, -0.3, -0.3])[None]).stress[0]
    assert_close(stress, np.diag([10, 0, 0]), 1e-14)


def test_the_three_ways_to_give_moduli_agree():
    for other in ({"K": 25 / 3, "G": 50 / 13}, {"stiffness": voigt_of(GLASS)}):
        assert_close(voigt_of(let.LinearElastic(**other)), voigt_of(GLASS), 1e-14)


def test_an_eigenstrain_plus_a_rotation_is_free_of_stress():
    material = let.LinearElastic(E=1, nu=0.3, eigenstrain={"xx": 0.1, "zy": 0.2})
    H = np.array([[[0.1, 0.5, 0], [-0.5, 0, 0.4], [0, 0, 0]]])
    np.testing.assert_allclose(update(material, H).stress, 0, atol=1e-15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"E": 0, "nu": 0.3}, "E must be positive"),
        ({"E": np.inf, "nu": 0.3}, "E must be a finite number"),
        ({"E": "1", "nu": 0.3}, "E must be a finite number"),
        ({"E": 1, "nu": 0.5}, "nu must lie strictly between"),
        ({"E": 1, "nu": -1}, "nu must lie strictly between"),
        ({"K": 1, "G": -1}, "G must be positive"),
        ({"E": 1}, "needs E and nu"),
        ({"E": 1, "nu": 0.3, "G": 1}, "was given E, nu, G"),
        ({"stiffness": np.eye(5)}, "6×6"),
        ({"stiffness": np.diag([1, 1, 1, 1, 1, -1])}, "positive definite"),
        ({"stiffness": np.tri(6)}, "symmetric"),
        ({"E": 1, "nu": 0.3, "eigenstrain": np.tri(3)}, "eigenstrain must be symmetric"),
        ({"E": 1, "nu": 0.3, "eigenstrain": {"xy": 1, "yx": 1}}, "twice"),
    ],
)
def test_impossible_moduli_are_refused(arguments, message):
    with pytest.raises(let.InputError, match=message):
        let.LinearElastic(**arguments)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("eta", [0, 1e-12, 0.3, 1 - 1e-12, 1])
def test_an_anisotropic_laminate_matches_the_closed_form(axis, eta):
    rng = np.random.default_rng(axis)
    C = random_stiffness(rng), 100 * random_stiffness(rng)
    laminate = let.Laminate(*(let.LinearElastic(stiffness=c) for c in C), eta, np.eye(3)[axis])
    assert_close(voigt_of(laminate), layered(C, [1 - eta, eta], axis), 1e-12)


def test_a_laminate_of_laminates_with_one_normal_is_three_layers():
    third = let.LinearElastic(E=4, nu=0.1)
    nested = let.Laminate(third, let.Laminate(GLASS, RESIN, 0.25, (0, 0, 1)), 0.8, (0, 0, -1))
    exact = layered([voigt_of(m) for m in (third, GLASS, RESIN)], [0.2, 0.6, 0.2], 2)
    assert_close(voigt_of(nested), exact, 1e-12)


@pytest.mark.parametrize(
    "phase",
    [let.LinearElastic(E=10, nu=0.3, eigenstrain=0.1), Cubic(GLASS, 5)],
    ids=["linear", "own"],
)
def test_the_phases_are_compatible_in_equilibrium_and_average_to_the_whole(phase):
    N, H = np.array([2, -1, 2]) / 3, 0.2 * np.random.default_rng(0).normal(size=(20, 3, 3))
    laminate = let.Laminate(phase, RESIN, 0.3, N)
    one, two = laminate.phases(H, laminate.initial_state(20), 1.0)
    assert_close(one.stress @ N, two.stress @ N, 1e-10)
    assert_close(one.gradient @ (1, 2, 0), two.gradient @ (1, 2, 0), 1e-14)
    assert_close(0.7 * one.gradient + 0.3 * two.gradient, H, 1e-14)
    assert_close(0.7 * one.stress + 0.3 * two.stress, update(laminate, H).stress, 1e-10)


def test_a_compatible_eigenstrain_stores_no_energy():
    a, N = np.array([0.1, 0.2, -0.3]), np.array([0, 0.6, 0.8])
    twin = let.LinearElastic(E=5, nu=0.3, eigenstrain=(np.outer(a, N) + np.outer(N, a)) / 2)
    laminate, H = let.Laminate(RESIN, twin, 0.4, N), 0.4 * np.outer(a, N)[None]
    response = update(laminate, H)
    np.testing.assert_allclose(response.state["jump"][0], a)
    assert abs(laminate.energy(H, response.state)[0]) < 1e-28
