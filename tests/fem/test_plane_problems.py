"""Plane stress and axisymmetry in a user's own form."""

import numpy as np
import pytest
import ufl
from bodies import Tension, axisymmetric, integral, on, roller, square, surface, vector_space
from dolfinx import fem, mesh
from support import COMM, GLASS, RESIN

import dolfinx_let as let


@pytest.mark.serial
def test_a_plate_with_a_hole_in_plane_stress_meets_kirsch_s_solution():
    """A quarter of the plate carries Kirsch's tractions. The mesh ignores the hole."""
    E, nu, a = 70.0, 0.33, 0.3
    errors = []
    for n in (32, 64):
        domain = square(n)
        (V, u, v), (x, y) = vector_space(domain), ufl.SpatialCoordinate(domain)
        s, t = a**2 / (x**2 + y**2), ufl.atan2(y, x)
        c2, c4, s2, s4 = ufl.cos(2 * t), ufl.cos(4 * t), ufl.sin(2 * t), ufl.sin(4 * t)
        xy = -s * (s2 / 2 + s4) + 1.5 * s**2 * s4
        exact = ufl.as_matrix(
            [
                [1 - s * (1.5 * c2 + c4) + 1.5 * s**2 * c4, xy],
                [xy, -s * (c2 / 2 - c4) - 1.5 * s**2 * c4],
            ]
        )
        plate = let.Composite(let.LinearElastic(E=E, nu=nu), [(let.Sphere((0, 0), a), let.Void())])
        body = let.MaterialField(domain, plate, ufl.grad(u), plane="stress", fractions="exact")
        outside = surface(domain, lambda p: on(0, 1)(p) | on(1, 1)(p))(degree=4)
        F = (
            ufl.inner(body.stress, ufl.grad(v)) * body.dx
            - ufl.dot(exact * ufl.FacetNormal(domain), v) * outside
        )
        let.Problem(F, u, [roller(V, 0, 0), roller(V, 1, 0)]).solve()
        r, kappa = ufl.sqrt(x**2 + y**2), (3 - nu) / (1 + nu)
        c1, c3 = ufl.cos(t), ufl.cos(3 * t)
        ux = (
            (1 + nu)
            * r
            / (4 * E)
            * ((kappa + 1) * c1 + 2 * s * ((1 + kappa) * c1 + c3) - 2 * s**2 * c3)
        )
        errors.append((integral((u[0] - ux) ** 2 * outside) / integral(ux**2 * outside)) ** 0.5)
    assert errors[1] < min(errors[0] / 2, 2e-3)
    fields = body.fields(plate.materials[0], gather=True)
    assert np.abs(fields.stress[:, 2]).max() < 1e-12
    whole = ufl.conditional(ufl.eq(body.eta, 1), 1, 0)
    error, size = (integral(s**2 * whole * body.dx) for s in (body.stress - exact, exact))
    assert error < 0.02**2 * size


@pytest.mark.parametrize("order", ["rzt", "rtz"])
@pytest.mark.serial
def test_lame_s_coated_sphere_in_axisymmetry(order):
    """A core and a coating that the square mesh ignores, in a matrix under Lamé's tractions."""
    radii, moduli = (0.4, 0.6), [(20.0, 12.0), (0.8, 0.5), (3.0, 1.5)]
    # In each shell u = A r + B / r², and σᵣ = 3 K A − 4 G B / r³.
    shells = [(1.0, 0.0)]
    for R, (K, G), (K2, G2) in zip(radii, moduli, moduli[1:], strict=False):
        (A, B), outer = shells[-1], [[1, R**-3], [3 * K2, -4 * G2 / R**3]]
        shells.append(np.linalg.solve(outer, [A + B / R**3, 3 * K * A - 4 * G * B / R**3]))
    core, coating, matrix = (let.LinearElastic(K=K, G=G) for K, G in moduli)
    balls = [(let.Sphere((0, 0), R), m) for R, m in ((radii[1], coating), (radii[0], core))]
    errors = []
    for n in (24, 48):
        domain = square(n)
        (V, u, v), x = vector_space(domain), ufl.SpatialCoordinate(domain)
        body = let.MaterialField(
            domain, let.Composite(matrix, balls), axisymmetric(u, order), fractions="exact"
        )
        (A, B), (K, G), rho = shells[-1], moduli[-1], ufl.sqrt(x**2)
        exact = 3 * K * A * ufl.Identity(2) + 2 * G * B / rho**3 * (
            ufl.Identity(2) - 3 * ufl.outer(x, x) / rho**2
        )
        outside = surface(domain, lambda p: on(0, 1)(p) | on(1, 1)(p))(degree=4)
        F = ufl.inner(body.stress, axisymmetric(v, order)) * x[0] * body.dx
        F -= ufl.dot(exact * ufl.FacetNormal(domain), v) * x[0] * outside
        let.Problem(F, u, [roller(V, 0, 0), roller(V, 1, 0)]).solve()
        fields = body.fields(core, gather=True)
        weights = fields.volume * fields.x[:, 0]
        pressure = weights @ np.einsum("nii->n", fields.stress) / 3 / weights.sum()
        errors.append(abs(pressure / (3 * moduli[0][0]) - 1))
    assert errors[1] < min(0.6 * errors[0], 0.02)


@pytest.mark.parametrize("order", ["rzt", "rtz", "trz", "zrt"])
def test_axisymmetric_layers_are_exact_in_any_order_of_the_components(order):
    domain = square(10)
    (V, u, v), r = vector_space(domain), ufl.SpatialCoordinate(domain)[0]
    soft, stiff = (let.LinearElastic(E=E, nu=0.3) for E in (1, 100))
    layers = let.Composite(soft, [(let.HalfSpace((0, 0.55), (0, 1)), stiff)])
    body, top = let.MaterialField(domain, layers, axisymmetric(u, order)), surface(domain, on(1, 1))
    F = ufl.inner(body.stress, axisymmetric(v, order)) * r * body.dx - v[1] * r * top
    let.Problem(F, u, [roller(V, 0, 0), roller(V, 0, 1), roller(V, 1, 0)]).solve()
    assert integral(u[1] * top) == pytest.approx((0.45 + 0.0055) * 1.3 * 0.4 / 0.7)


@pytest.mark.filterwarnings("error::dolfinx_let.AccuracyWarning")
def test_reduced_integration_warns_in_axisymmetry_and_beyond_a_tube_s_limit_pressure():
    domain = square(2)
    with pytest.warns(let.AccuracyWarning, match="axisymmetry.*fbar"):
        let.MaterialField(
            domain, RESIN, axisymmetric(vector_space(domain)[1]), integration="reduced"
        )

    domain = mesh.create_unit_square(COMM, 4, 24, mesh.CellType.quadrilateral)
    bore, X = surface(domain, on(0, 0)), domain.geometry.x
    X[:, :2] = (1 + 0.3 * X[:, :1]) * np.cos(np.pi / 2 * (X[:, 1:2] - [0, 1]))
    V, u, v = vector_space(domain)
    body = let.MaterialField(
        domain, let.J2(E=70e3, nu=0.3, yield_stress=250), ufl.grad(u), integration="reduced"
    )
    p, limit = fem.Constant(domain, 0.0), 2 / np.sqrt(3) * 250 * np.log(1.3)
    F = (
        ufl.inner(body.stress, ufl.grad(v)) * body.dx
        + p * ufl.dot(ufl.FacetNormal(domain), v) * bore
    )
    problem = let.Problem(F, u, [roller(V, 0, 0), roller(V, 1, 0)])
    problem.advance(lambda t: setattr(p, "value", limit * t), 0.95)
    with pytest.warns(let.AccuracyWarning, match="more than the limit load. Add fbar"):
        problem.advance(lambda t: setattr(p, "value", limit * t), 1.05)


def test_options_that_do_not_fit_the_gradient_are_refused():
    domain = square(2)
    with pytest.raises(let.InputError, match="takes a 2×2 gradient"):
        let.MaterialField(domain, GLASS, axisymmetric(vector_space(domain)[1]), plane="stress")
    with pytest.raises(let.InputError, match="leave fbar out"):
        Tension(domain, GLASS, plane="stress", fbar=True)
