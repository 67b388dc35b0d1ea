import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import assert_close

import dolfinx_let as let

pytestmark = pytest.mark.serial

STEEL = {"E": 70000, "nu": 0.25, "yield_stress": 70}
VOCE = {"hardening": 100, "saturation_stress": 150, "saturation_rate": 30}
N = np.array([2, -1, 2]) / 3
FINITE = {
    "neo-hookean": let.NeoHookean(E=5000, nu=0.45),
    "finite-j2": let.FiniteJ2(**STEEL, hardening=2000),
    "finite-j2 saturating": let.FiniteJ2(**STEEL, **VOCE),
}
SMALL = {
    "linear": let.LinearElastic(E=2e5, nu=0.3, eigenstrain=1e-3),
    "j2": let.J2(**STEEL, hardening=2000),
    "j2 saturating kinematic": let.J2(**STEEL, **VOCE, kinematic_hardening=3000),
}


def pairs(laws):
    names = list(laws)
    return {f"{a} | {b}": (laws[a], laws[b]) for k, a in enumerate(names) for b in names[k + 1 :]}


PAIRS = pairs(FINITE) | pairs(SMALL)
PAIRS |= {
    "contrast 1e6, rubber": (let.NeoHookean(E=1, nu=0.3), let.NeoHookean(E=1e6, nu=0.3)),
    "contrast 1e6, finite-j2": (let.NeoHookean(E=0.07, nu=0.3), FINITE["finite-j2"]),
    "contrast 1e6, j2": (SMALL["j2"], let.LinearElastic(E=7e10, nu=0.2)),
    "nested": (
        let.Laminate(*list(FINITE.values())[:2], 0.5, (0, 1, 0)),
        FINITE["finite-j2 saturating"],
    ),
}
EVERY = FINITE | SMALL | {name: let.Laminate(*pair, 0.3, N) for name, pair in PAIRS.items()}
seeds = pytest.mark.parametrize("seed", range(3))


def path(seed, size=0.01, steps=6):
    """A random walk, whose principal axes turn from step to step."""
    return np.cumsum(size * np.random.default_rng(seed).normal(size=(steps, 3, 3)), axis=0)


DIRECTION = np.array([[0.2, 1.5, 0], [-0.3, -0.1, 0.2], [0.1, 0, 0.05]])


def reference_path(size):
    return size * np.arange(1, 5)[:, None, None] / 4 * DIRECTION


def test_box_1_matches_a_separate_implementation():
    last = [[0.071, 0.1455, 0.0408], [-0.0315, -0.0409, 0.0184], [0.0105, -0.0603, -0.0147]]
    history = let.drive(FINITE["finite-j2"], [*reference_path(0.1), last])
    gamma = [0.016874420261, 0.034491217941, 0.052030986999, 0.069487851029, 0.131414359201]
    P = [
        [918.276790815, 13.826654437, 56.218451650],
        [-111.840810591, 739.398202797, -59.585428783],
        [47.393054368, -122.038076537, 764.675940192],
    ]
    assert history.state["plastic_strain"] == pytest.approx(gamma, rel=1e-9)
    np.testing.assert_allclose(history.P[-1], P, rtol=1e-9)
    np.testing.assert_allclose(
        history.P[0, 0], [200.499184694, 58.500287084, 4.120011098], rtol=1e-9
    )


def test_algorithm_2_matches_a_separate_implementation():
    harder = let.FiniteJ2(**STEEL | {"yield_stress": 120}, hardening=2000)
    last = [
        [3.55e-3, 7.275e-3, 2.04e-3],
        [-1.575e-3, -2.045e-3, 9.2e-4],
        [5.25e-4, -3.015e-3, -7.35e-4],
    ]
    history = let.drive(
        let.Laminate(FINITE["finite-j2"], harder, 0.3, N), [*reference_path(0.005), last]
    )
    P = [
        [83.249033928, 13.907003801, 18.265862952],
        [13.720195845, 6.797785060, -26.522099650],
        [18.345353202, -26.557976158, 18.109676325],
    ]
    jumps = [
        [-7.618261648e-6, -1.147236605e-4, -2.377737014e-5],
        [-1.578312824e-3, -3.748002959e-3, -4.937982766e-4],
    ]
    np.testing.assert_allclose(history.P[-1], P, rtol=1e-8)
    np.testing.assert_allclose(history.state["jump"][[0, -1]], jumps, rtol=1e-7)


@seeds
@pytest.mark.parametrize("size", [3e-4, 0.03])
@pytest.mark.parametrize("name", EVERY)
def test_the_tangent_is_the_derivative_of_the_stress(name, size, seed):
    assert let.check_tangent(EVERY[name], path(seed, size)) < 1e-6


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize(
    "stretches", [(0, 0, 0), (0.1, 0.1, 0.1), (0.1, -0.04, -0.04), (0.1, -0.04, -0.04 + 1e-9)]
)
def test_the_tangent_holds_where_principal_stretches_coincide(name, stretches):
    assert let.check_tangent(EVERY[name], np.diag(stretches), step=1e-7) < 1e-6


def test_the_checker_sees_a_wrong_tangent():
    class Wrong(let.J2):
        def update(self, gradient, state, dt):
            elastic = super().update(0 * gradient, self.initial_state(len(gradient)), dt)
            return super().update(gradient, state, dt)._replace(tangent=elastic.tangent)

    assert let.check_tangent(Wrong(**STEEL), path(0)) > 0.1


@seeds
@pytest.mark.parametrize(
    "name", [name for name, law in EVERY.items() if law.kinematics == "finite-strain"]
)
def test_a_superposed_rotation_only_turns_the_stress(name, seed):
    H = path(seed, 0.03)
    R = Rotation.from_rotvec(np.cumsum(path(seed + 9, 0.2)[:, 0], axis=0)).as_matrix()
    turned = let.drive(EVERY[name], R @ (np.eye(3) + H) - np.eye(3))
    assert_close(turned.P, R @ let.drive(EVERY[name], H).P, 1e-8)


@seeds
@pytest.mark.parametrize("name", [name for name in EVERY if "j2" in name])
def test_plastic_flow_keeps_the_volume(name, seed):
    state = let.drive(EVERY[name], path(seed, 0.05)).state
    changes = [np.linalg.det(v) - 1 for key, v in state.items() if key.endswith("metric")]
    changes += [np.einsum("nii->n", v) for key, v in state.items() if key.endswith("tensor")]
    assert max(v.max() for key, v in state.items() if key.endswith("plastic_strain")) > 0.01
    assert np.abs(changes).max() < 1e-12


@seeds
@pytest.mark.parametrize("eta", [1e-12, 0.3, 1 - 1e-12])
@pytest.mark.parametrize("name", PAIRS)
def test_tractions_are_continuous_and_the_phases_may_be_swapped(name, eta, seed):
    one, two = PAIRS[name]
    laminate, H = let.Laminate(one, two, eta, N), path(seed, 0.002)
    if "1e6" in name and eta != 0.3 and laminate.kinematics == "finite-strain":
        # A soft sliver takes the stiff phase's traction, which must be one that it can bear.
        H = 1e-5 * H
    state = laminate.initial_state(1)
    for step in H[:, None]:
        first, second = laminate.phases(step, state, 1.0)
        scale = max(np.abs(first.stress).max(), np.abs(second.stress).max())
        noise = 1e-13 * max(getattr(phase, "E", 1e5) for phase in (one, two))
        assert np.abs((first.stress - second.stress) @ N).max() < 1e-9 * scale + noise
        state = laminate.update(step, state, 1.0).state
    P = let.drive(laminate, H).P
    swapped = let.drive(let.Laminate(two, one, 1 - eta, -N), H).P
    np.testing.assert_allclose(swapped, P, rtol=0, atol=1e-8 * np.abs(P).max() + 1e-3 * noise)
    if eta != 0.3 and "1e6" not in name:
        assert_close(P, let.drive(one if eta < 0.5 else two, H).P, 1e-8)


@pytest.mark.parametrize("law", [let.J2, let.FiniteJ2])
def test_below_yield_plasticity_is_elasticity(law):
    elastic = (let.LinearElastic if law is let.J2 else let.NeoHookean)(E=70000, nu=0.25)
    H = path(1, 5e-5)
    plastic, expected = let.drive(law(**STEEL), H), let.drive(elastic, H)
    assert_close(plastic.P, expected.P, 1e-11)
    assert_close(plastic.tangent, expected.tangent, 1e-13)


@pytest.mark.parametrize(("isotropic", "kinematic"), [(2000, 0), (0, 2000), (0, 0)])
def test_cyclic_shear_matches_the_closed_form(isotropic, kinematic):
    law = let.J2(**STEEL, hardening=isotropic, kinematic_hardening=kinematic)
    G, k, h = 28000, 70 / 3**0.5, (isotropic + kinematic) / 3
    H = np.zeros((2, 3, 3))
    H[:, 0, 1] = 0.01, -0.01
    first = (G * 0.01 - k) / (G + h)
    second = (G * (0.01 + first) + kinematic / 3 * first - k - isotropic / 3 * first) / (G + h)
    expected = [G * (0.01 - first), G * (-0.01 - first + second)]
    assert let.drive(law, H).stress[:, 0, 1] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("law", [let.J2, let.FiniteJ2])
def test_the_stress_follows_the_saturating_curve(law):
    H = np.linspace(0.1, 1, 10)[:, None, None] * np.diag([0.6, -0.2, -0.25])
    history = let.drive(law(**STEEL, **VOCE), H)
    tau = history.stress * (
        np.linalg.det(np.eye(3) + H)[:, None, None] if law is let.FiniteJ2 else 1
    )
    q = np.sqrt(
        np.sum((tau[:, [0, 1, 2], [0, 1, 2]] - tau[:, [1, 2, 0], [1, 2, 0]]) ** 2, axis=1) / 2
    )
    gamma = history.state["plastic_strain"]
    assert q == pytest.approx(70 + 100 * gamma + 80 * (1 - np.exp(-30 * gamma)), rel=1e-10)


@pytest.mark.parametrize("yield_stress", [1, 70, 2e4])
def test_the_finite_return_converges_for_large_steps(yield_stress):
    H = 0.3 * np.random.default_rng(0).normal(size=(2000, 3, 3))
    H = H[np.linalg.det(np.eye(3) + H) > 0.2]
    law = let.FiniteJ2(E=70000, nu=0.25, yield_stress=yield_stress, hardening=500)
    assert law.update(H, law.initial_state(len(H)), 1.0).converged.all()


def test_the_stress_is_the_derivative_of_the_energy():
    law, (H, direction) = EVERY["contrast 1e6, rubber"], path(4, 0.1, 2)[:, None]
    W = []
    for step in (1e-6, -1e-6):
        state = law.update(H + step * direction, law.initial_state(1), 1.0).state
        W.append(law.energy(H + step * direction, state)[0])
    assert (W[0] - W[1]) / 2e-6 == pytest.approx(np.sum(let.drive(law, H).P * direction), rel=1e-7)


def test_a_laminate_keeps_both_volumes_positive_under_crushing():
    laminate = let.Laminate(
        let.NeoHookean(E=1, nu=0.3), let.NeoHookean(E=1000, nu=0.3), 0.9, (1, 0, 0)
    )
    soft, stiff = laminate.phases(np.diag([-0.5, 0, 0])[None], laminate.initial_state(1), 1.0)
    assert 0 < 1 + soft.gradient[0, 0, 0] < 0.01
    assert soft.stress[0, 0, 0] == pytest.approx(stiff.stress[0, 0, 0])


def test_two_perfectly_plastic_layers_shear_at_the_lower_yield_stress():
    laminate = let.Laminate(
        let.J2(**STEEL), let.J2(**STEEL | {"yield_stress": 120}), 0.5, (0, 1, 0)
    )
    H = np.zeros((2, 3, 3))
    H[:, 0, 1] = 0.05, -0.05
    assert let.drive(laminate, H).stress[:, 0, 1] == pytest.approx(np.array([70, -70]) / 3**0.5)


@pytest.mark.parametrize("name", ["neo-hookean", "finite-j2", "nested"])
def test_an_inverted_point_fails_alone_and_leaves_the_old_state(name):
    law, H = EVERY[name], np.array([np.diag([-1.5, 0, 0]), np.diag([0.1, 0, 0])])
    state = law.initial_state(2)
    assert law.update(H, state, 1.0).converged.tolist() == [False, True]
    np.testing.assert_equal(state, law.initial_state(2))
    with pytest.raises(let.ConvergenceError, match="step 1"):
        let.drive(law, H)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: let.J2(**STEEL | {"yield_stress": 0}), "yield_stress must be positive"),
        (lambda: let.J2(**STEEL, hardening=-1), "hardening must not be negative"),
        (lambda: let.FiniteJ2(**STEEL, saturation_stress=100), "needs saturation_stress and"),
        (lambda: let.NeoHookean(E=1, nu=-0.2), "negative nu"),
        (lambda: let.Laminate(SMALL["j2"], FINITE["finite-j2"], 0.5, N), "cannot be mixed"),
        (lambda: let.Laminate(SMALL["j2"], SMALL["j2"], 1.5, N), "between 0 and 1"),
    ],
)
def test_impossible_laws_are_refused(make, message):
    with pytest.raises(let.InputError, match=message):
        make()
