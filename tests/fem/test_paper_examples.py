"""Sections 4.1 and 4.2 against a separate NumPy/JAX implementation of the paper."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import COMM, integral

import dolfinx_let as let

# The stored energy and the relative error in the energy norm.
INCLUSION = {
    ("soft", 16, "let"): (74.2073028518, 0.0856064424),
    ("soft", 16, "ela"): (74.5178951005, 0.1047989515),
    ("soft", 16, "gpla"): (72.8315657829, 0.1045268810),
    ("soft", 64, "let"): (74.3592436457, 0.0258679701),
    ("soft", 64, "ela"): (75.0012066875, 0.0717835613),
    ("soft", 64, "gpla"): (74.2195205769, 0.0588989335),
    ("hard", 16, "let"): (7.5742146515, 0.1249844908),
    ("hard", 16, "ela"): (7.5912686631, 0.1053306215),
    ("hard", 16, "gpla"): (7.4593905961, 0.1828147150),
    ("hard", 64, "let"): (7.6552147001, 0.0364846441),
    ("hard", 64, "ela"): (7.6065639034, 0.0642552675),
    ("hard", 64, "gpla"): (7.5720862148, 0.1103417069),
}

# The stored energy for LET, ELA and GPLA.
EIGENSTRAIN = {
    (0, 10): (0.04331718796, 0.18932215216, 0.58244496132),
    (0, 1000): (0.006024279884, 0.021914029584, 0.09152231820),
    (90, 10): (0.06388530530, 0.11877897286, 0.22600585260),
    (90, 1000): (0.04463132426, 0.015539584861, 0.03832530706),
}


def free_plate(half, cells, composite, method):
    domain = mesh.create_rectangle(
        COMM, [-np.array(half), half], cells, mesh.CellType.quadrilateral
    )
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    body = let.MaterialField(domain, composite, ufl.grad(u), method=method)
    return domain, u, v, body, ufl.inner(body.stress, ufl.grad(v)) * body.dx


@pytest.mark.parametrize(("case", "n", "method"), INCLUSION)
def test_the_elastic_inclusion(case, n, method):
    E1, E2 = (1, 10) if case == "soft" else (200, 1)
    inner, outer = let.LinearElastic(E=E1, nu=0.25), let.LinearElastic(E=E2, nu=0.3)
    # u = A x inside, and (B + C / r²) x outside: continuous with its traction, and u(2) = 2.
    k1, k2, mu2 = E1 / 1.25 / 0.5, E2 / 1.3 / 0.4, E2 / 2.6
    equations = [[1, -1, -1 / 0.16], [k1, -k2, 2 * mu2 / 0.16], [0, 1, 1 / 4]]
    A, B, C = np.linalg.solve(equations, [0, 0, 1])

    composite = let.Composite(outer, [(let.Sphere((0, 0), 0.4), inner)])
    domain, u, v, body, F = free_plate((1, 1), (n, n), composite, method)
    x, k, c = (
        ufl.SpatialCoordinate(domain),
        *(fem.Constant(domain, s) for s in (k2 * B, 2 * mu2 * C)),
    )
    r2 = ufl.dot(x, x)
    stress = (k + c / r2) * ufl.Identity(2) - 2 * c * ufl.outer(x, x) / r2**2
    let.Problem(F - ufl.dot(stress * ufl.FacetNormal(domain), v) * ufl.ds(degree=11), u).solve()

    def exact(material, x):
        strain, r2 = np.zeros((len(x), 3, 3)), np.sum(x**2, axis=1)[:, None, None]
        outside = (B + C / r2) * np.eye(2) - 2 * C * x[:, :, None] * x[:, None] / r2**2
        strain[:, :2, :2] = A * np.eye(2) if material is inner else outside
        return strain

    whole, error = body.fields(), 0
    for material in (inner, outer):
        own = body.fields(material)
        error += integral(own, material.energy(own.strain - exact(material, own.x), {}))
    energies = (material.energy(exact(material, whole.x), {}) for material in (inner, outer))
    norm = integral(whole, np.where(np.linalg.norm(whole.x, axis=1) < 0.4, *energies))
    found = integral(whole, whole.energy), np.sqrt(error / norm)
    assert found == pytest.approx(INCLUSION[case, n, method], rel=1e-7)


def eigenstrain_energy(alpha, beta, contrast, method):
    n, a = (np.array([-np.sin(angle), np.cos(angle)]) for angle in (alpha, alpha + beta))
    lower = let.LinearElastic(E=contrast**-0.5, nu=0.25)
    jump = (np.outer(a, n) + np.outer(n, a)) / 2
    upper = let.LinearElastic(E=contrast**0.5, nu=0.25, eigenstrain=jump)
    composite = let.Composite(upper, [(lambda x: n @ x[:2] + 1e-9, lower)])
    _, u, _, body, F = free_plate((5, 7.5), (11, 17), composite, method)
    let.Problem(F, u).solve()
    fields = body.fields()
    return integral(fields, fields.energy)


@pytest.mark.parametrize(("beta", "contrast"), EIGENSTRAIN)
def test_the_compatible_eigenstrain(beta, contrast):
    found = [
        eigenstrain_energy(np.pi / 9, np.radians(beta), contrast, method)
        for method in ("let", "ela", "gpla")
    ]
    assert found == pytest.approx(EIGENSTRAIN[beta, contrast], rel=1e-7)


@pytest.mark.parametrize("alpha", [0, np.pi / 2])
def test_an_eigenstrain_across_a_mesh_parallel_plane_stores_no_energy(alpha):
    assert abs(eigenstrain_energy(alpha, 1.0, 10, "let")) < 1e-18
