"""Section 4.1: a round inclusion in a plate under the tractions of the exact solution."""

from mpi4py import MPI  # noqa: F401 (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import ufl
from dolfinx import fem, mesh
from study import STYLES, Study, solved

import dolfinx_let as let

study = Study("elastic_inclusion", __doc__)
RADIUS, OUTER_RADIUS = 0.4, 2.0

# E and ν of the inclusion, then of the matrix.
CASES = {"soft": (1, 0.25, 10, 0.3), "hard": (200, 0.25, 1, 0.3)}


def solve(n: int, method: str, E1: float, nu1: float, E2: float, nu2: float) -> dict[str, float]:
    """Return the energy and the errors on a mesh with n cells along each edge."""
    # The exact displacement is A x inside, and (B + C / r²) x outside.
    k1, k2 = (E / (1 + nu) / (1 - 2 * nu) for E, nu in ((E1, nu1), (E2, nu2)))
    shear = E2 / (1 + nu2)
    conditions = [[1, -1, -(RADIUS**-2)], [k1, -k2, shear / RADIUS**2], [0, 1, OUTER_RADIUS**-2]]
    A, B, C = np.linalg.solve(conditions, [0, 0, 1])

    # Geometry and materials.
    inclusion, matrix = let.LinearElastic(E=E1, nu=nu1), let.LinearElastic(E=E2, nu=nu2)
    composite = let.Composite(matrix, [(let.Sphere((0, 0), RADIUS), inclusion)])
    if method == "conforming":
        box, method = let.Grid((2, 2), n, origin=(-1, -1)), "let"
        domain, composite = let.conforming_mesh(box, composite, periodic=False, quadrilaterals=True)
    else:
        corners, kind = [(-1, -1), (1, 1)], mesh.CellType.quadrilateral
        domain = mesh.create_rectangle(study.comm, corners, (n, n), kind)

    # The weak form. The tractions balance, so the plate needs no supports.
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    body = let.MaterialField(domain, composite, ufl.grad(u), method=method)
    x = ufl.SpatialCoordinate(domain)
    r2 = ufl.dot(x, x)
    a, b, c, k, g = fem.Constant(domain, np.array([A, B, C, k2, shear]))
    stress = (k * b + g * c / r2) * ufl.Identity(2) - 2 * g * c * ufl.outer(x, x) / r2**2
    traction = stress * ufl.FacetNormal(domain)
    F = ufl.inner(body.stress, ufl.grad(v)) * body.dx - ufl.dot(traction, v) * ufl.ds(degree=11)
    let.Problem(F, u).solve()

    # The L2 error, less the rigid motion that the loads leave open.
    def integrate(integrand: ufl.core.expr.Expr) -> float:
        return study.comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(degree=4))))

    e = u - ufl.conditional(r2 < RADIUS**2, a, b + c / r2) * x
    rigid = integrate(e[0]) ** 2 / 4 + integrate(e[1]) ** 2 / 4
    rigid += integrate(ufl.dot(e, ufl.perp(x))) ** 2 / (8 / 3)
    l2_error = np.sqrt(integrate(ufl.dot(e, e)) - rigid)

    # The error in energy: each phase's own strain, in laminates too, against that phase's field.
    def exact_strain(points: np.ndarray, inside: bool) -> np.ndarray:
        strain, s = np.zeros((len(points), 3, 3)), np.sum(points**2, axis=1)[:, None, None]
        outer = (B + C / s) * np.eye(2) - 2 * C * points[:, :, None] * points[:, None] / s**2
        strain[:, :2, :2] = A * np.eye(2) if inside else outer
        return strain

    energy = error = norm = 0.0
    for material in (inclusion, matrix):
        own = body.fields(material)
        difference = own.gradient - exact_strain(own.x, material is inclusion)
        energy += study.integral(own, own.energy)
        error += study.integral(own, material.energy(difference, {}))
        inside = np.linalg.norm(own.x, axis=1) < RADIUS
        true = inclusion.energy(exact_strain(own.x, True), {})
        true[~inside] = matrix.energy(exact_strain(own.x[~inside], False), {})
        norm += study.integral(own, true)
    return {"energy": energy, "energy error": np.sqrt(error / norm), "L2 error": l2_error}


sizes = 2 ** np.arange(*study.size((4, 7), (2, 8), (1, 12)))
with study.figure("convergence", 2, 2) as axes, np.errstate(divide="ignore"):
    for column, (case, constants) in enumerate(CASES.items()):
        for method, style in STYLES.items():
            name, meshes = (
                f"{case} {method}",
                [int(n) for n in sizes if n > 4 or method != "conforming"],
            )
            runs = solved({n: study.run(name, n, solve, method, *constants) for n in meshes})
            h = 2 / np.array(list(runs))
            for row, norm in enumerate(("energy error", "L2 error")):
                errors = np.array([run[norm] for run in runs.values()])
                axes[row, column].loglog(h, errors, markersize=4, **style)
                axes[row, column].set(xlabel="h", ylabel=norm, title=f"{case} inclusion")
                if len(h) > 1 and h[-1] < 1 / 8:  # The slope over the four finest meshes.
                    rate = np.polyfit(np.log(h[-4:]), np.log(errors[-4:]), 1)[0]
                    study.record(f"rate {name} {norm}", rate)
    axes[0, 0].legend()

n, contrasts = study.size(16, 64, 500), np.logspace(-3, 3, study.size(3, 7, 7))
with study.figure("contrast", 1, 1) as axes:
    for method in ("let", "ela", "gpla"):
        runs = solved(
            {
                E: study.run(f"contrast={E:g} {method}", n, solve, method, 1, 0.25, E, 0.25)
                for E in contrasts
                if E != 1
            }
        )
        axes.loglog(
            list(runs),
            [run["energy error"] for run in runs.values()],
            linestyle="",
            **STYLES[method],
        )
    axes.set(
        xlabel="E of the matrix / E of the inclusion", ylabel="energy error", title=f"{n}×{n} cells"
    )
    axes.figure.legend(loc="outside lower center", ncols=3, frameon=False)
