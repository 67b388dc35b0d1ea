"""Laws that users write to the protocol, as they really write them."""

import logging
import math
import pickle

import numpy as np
import pytest
from support import COMM, GLASS, RESIN, assert_close, both_backends

import dolfinx_let as let

GRID, DISC = let.Grid((1, 1), 8), let.Sphere((0.5, 0.5), 0.3)
C = let.drive(RESIN, np.zeros((3, 3))).tangent[0]


def linear(tangent, strain, state):
    n = len(strain)
    stress = np.einsum("ijkl,nkl->nij", tangent, strain)
    return stress, np.broadcast_to(tangent, (n, 3, 3, 3, 3)), state, np.ones(n, bool)


class Maxwell:
    kinematics, expansion = "small-strain", 1e-5

    def __init__(self, zero):
        self.zero = zero

    def initial_state(self, n):
        return {"flow": np.full((n, 3, 3), self.zero), "system": np.zeros(n, int)}

    def update(self, H, state, dt):
        strain, flow = (H + H.swapaxes(1, 2)) / 2, state["flow"].copy()
        rate = np.array([1.0, 2.0])[state["system"]].max()
        flow[:] = (flow + rate * dt * strain) / (1 + rate * dt)
        stress, _, *rest = linear(C, strain - flow, {**state, "flow": flow})
        return stress, linear(C / (1 + rate * dt), H, {})[1], *rest


class Prony:
    kinematics = "small-strain"

    def initial_state(self, n):
        return {}

    def update(self, H, state, dt):
        return linear((1 - math.exp(-dt)) / dt * C, H, {})


class Hall:
    kinematics = "conduction"

    def __init__(self, k, h, linear=True):
        self.k, self.linear = np.array([[k, h, 0], [-h, k, 0], [0, 0, k]], float), linear

    def initial_state(self, n):
        return {}

    def update(self, g, state, dt):
        return g @ self.k.T, np.broadcast_to(self.k, (len(g), 3, 3)), {}, np.ones(len(g), bool)


@pytest.mark.parametrize("zero", [0, np.float32(0), 0.0], ids=repr)
@pytest.mark.parametrize("laminated", [False, True])
def test_a_state_that_starts_as_any_zero_relaxes_and_an_index_stays_one(zero, laminated):
    law = Maxwell(zero)
    twin = [(DISC, Maxwell(zero))] * laminated
    cell = let.UnitCell(GRID, let.Composite(law, twin))
    cell.load(strain={"xx": 0.01})
    stress = cell.load(steps=4, duration=4)[-1].stress[0, 0]
    assert stress == pytest.approx(0.01 * C[0, 0, 0, 0] / 2**5, rel=1e-10)
    assert cell.fields(law).state["system"].dtype.kind == "i"
    assert let.drive(law, [np.eye(3)] * 2).state["flow"][-1, 0, 0] == 0.75


@both_backends
def test_a_law_may_divide_by_dt_until_it_is_asked_for_its_instantaneous_stiffness(backend):
    pore = [(let.Layer((0, 0.5), (0, 1), 0.25), let.Void())]
    cell = let.UnitCell(GRID, let.Composite(Prony(), pore), backend=backend)
    [step] = cell.load(strain={"xx": 0.01})
    assert step.stress[0, 0] == pytest.approx(0.0075 / 0.96 * (1 - math.exp(-1)))
    with pytest.raises(let.InputError, match=r"Prony has no answer for dt = 0"):
        cell.stiffness()


def test_no_law_is_called_with_dt_zero_to_be_constructed():
    class Strict(Maxwell):
        def update(self, H, state, dt):
            assert dt > 0
            return super().update(H, state, dt)

    let.UnitCell(GRID, let.Composite(Strict(0), [(DISC, let.Void())])).load(strain={"xx": 0.01})


@both_backends
@pytest.mark.parametrize("is_linear", [True, False])
def test_layers_with_a_hall_effect_keep_their_unsymmetric_conductivity(backend, is_linear):
    layer = let.Layer((0.4, 0), (1, 0), 0.3), Hall(4, -1, is_linear)
    cell = let.UnitCell(GRID, let.Composite(Hall(1, 0.5, is_linear), [layer]), backend=backend)
    # The flux across the layers and the gradient along them are uniform.
    f, k, h = np.array([0.7, 0.3]), np.array([1, 4]), np.array([0.5, -1])
    xx = 1 / (f @ (1 / k))
    xy = xx * f @ (h / k)
    yy = f @ (k + h**2 / k) - xy**2 / xx
    assert_close(cell.conductivity(), [[xx, xy], [-xy, yy]], 1e-8)


def test_an_unsymmetric_tangent_wastes_no_conjugate_gradients(caplog):
    cell = let.UnitCell(let.Grid((1, 1), 32), let.Composite(Hall(1, 0), [(DISC, Hall(10, 2))]))
    with caplog.at_level(logging.DEBUG, "dolfinx_let"):
        cell.load(gradient=(1, 0))
    assert 0 < sum(r.args[0] for r in caplog.records if r.msg.startswith("Linear solver")) < 40


def test_a_user_s_expansion_counts_like_a_built_in_one():
    built_in = let.LinearElastic(E=1, nu=0.2, expansion=1e-5)
    own, expected = (
        let.UnitCell(GRID, let.Composite(matrix, [(DISC, GLASS)])).thermal_expansion()
        for matrix in (Maxwell(0.0), built_in)
    )
    assert_close(own, expected, 1e-7)


def test_a_laminate_with_a_geometry_for_each_point_is_refused_in_a_composite():
    with pytest.raises(let.InputError, match="for each point"):
        let.UnitCell(GRID, let.Laminate(RESIN, GLASS, np.linspace(0, 1, 256), (1, 0)))


def test_conduction_has_no_deformation():
    cell = let.UnitCell(GRID, let.Conductor(k=2))
    [step] = cell.load(gradient=(1, 2))
    with pytest.raises(let.InputError, match="no F"):
        _ = step.F
    with pytest.raises(let.InputError, match="no von Mises"):
        _ = cell.fields().von_mises


def test_composites_and_results_survive_a_broadcast():
    def sent(value):
        return COMM.bcast(pickle.loads(pickle.dumps(value)))

    metal = let.J2(E=1, nu=0.3, yield_stress=1, hardening=0.1)
    layered = let.Laminate(RESIN, GLASS, 0.3, (1, 1))
    shapes = [(DISC - let.Box((0.5, 0.5), (0.2, 0.2)), layered), (let.Sphere((0, 0), 0.2), GLASS)]
    composite = let.Composite(metal, shapes)
    cell, copy = let.UnitCell(GRID, composite), let.UnitCell(GRID, received := sent(composite))
    [step], [same] = (c.load(strain={"xx": 0.01}) for c in (cell, copy))
    assert_close(sent(step).stress, same.stress, 1e-12)
    for material, twin in zip(composite.materials, received.materials, strict=True):
        assert sent(cell.fractions)[material] == copy.fractions[twin] > 0
        assert_close(sent(cell.averages())[material].stress, copy.averages()[twin].stress, 1e-12)
        fields = sent(cell.fields(material, gather=True))
        assert_close(copy.fields(material, gather=True).von_mises, fields.von_mises, 1e-12)
    assert sent(cell.stiffness()).bulk_modulus == pytest.approx(copy.stiffness().bulk_modulus)
    assert let.LinearElastic(E=11, nu=0.3) not in sent(cell.fractions)
