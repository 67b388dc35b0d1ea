"""The sphere's linear load as one would write it in DOLFINx. Prints the mean stress xx.

The tangent is a 9×9 matrix at each quadrature point, and the solver is CG with GAMG as it comes.
Only the periodic space and the tangent's values are ours, so the discrete problem is the same.
"""

import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from sphere import LOADS, MATRIX, RTOL, SPHERE

import dolfinx_let as let

n = int(sys.argv[1])
domain = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n, mesh.CellType.hexahedron)
V = let.periodic_space(fem.functionspace(domain, ("Lagrange", 1, (3,))))
rule = basix.ufl.quadrature_element("hexahedron", (9, 9), degree=2)
C = fem.Function(fem.functionspace(domain, rule))
dx = ufl.Measure("dx", domain=domain, metadata={"quadrature_degree": 2})

x = domain.geometry.x[domain.geometry.dofmaps[0]]
phi = np.linalg.norm(x - 0.5, axis=2) - 0.4
eta = np.maximum(phi, 0).sum(axis=1) / np.abs(phi).sum(axis=1)
normal = np.einsum("ca,cai->ci", phi, x - x.mean(axis=1, keepdims=True))
normal[~normal.any(axis=1)] = 1
law = let.Laminate(let.LinearElastic(**SPHERE), let.LinearElastic(**MATRIX), eta, normal)
tangent = law.update(np.zeros((n**3, 3, 3)), law.initial_state(n**3), 0).tangent
C.x.array.reshape(n**3, 8, 81)[:] = tangent.reshape(n**3, 1, 81)
del x, phi, law, tangent


def flat(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the gradient as a vector."""
    return ufl.as_vector([u[i].dx(j) for i in range(3) for j in range(3)])


H = fem.Constant(domain, LOADS["linear-elastic"][2] * np.eye(9)[0])
u, du, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
pin = fem.dirichletbc(np.zeros(3), np.zeros(1, np.int32), V)
A = petsc.assemble_matrix(fem.form(ufl.dot(C * flat(du), flat(v)) * dx), [pin])
A.assemble()
b = petsc.assemble_vector(fem.form(-ufl.dot(C * H, flat(v)) * dx))
pin.set(b.array_w)

points = V.tabulate_dof_coordinates()
motions = [np.tile(e, (len(points), 1)) for e in np.eye(3)] + [
    np.cross(e, points) for e in np.eye(3)
]
modes = np.linalg.qr(np.reshape(motions, (6, -1)).T)[0].T.copy()
vectors = [PETSc.Vec().createWithArray(mode, bsize=3, comm=domain.comm) for mode in modes]
A.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=domain.comm))
ksp = PETSc.KSP().create(domain.comm)
ksp.setOperators(A)
ksp.setType("cg")
ksp.getPC().setType("gamg")
ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
ksp.setTolerances(rtol=RTOL)
ksp.solve(b, u.x.petsc_vec)
if not ksp.is_converged:
    raise RuntimeError("CG did not converge")
print(fem.assemble_scalar(fem.form((C * (H + flat(u)))[0] * dx)))
