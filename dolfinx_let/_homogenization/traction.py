"""Uniform tractions on a sample's faces."""

from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_let._arrays import Floats
from dolfinx_let._parallel import total
from dolfinx_let._solvers.stopping import Residual


class UniformTraction:
    """Wraps a back end with free faces, and takes the mean gradient out of its fluctuation.

    With the gradient H + ∇u − ⟨∇u⟩, equilibrium gives the faces the traction ⟨P⟩N, while H is still
    the mean gradient. So every kind of load control works as it does in a periodic cell.
    """

    def __init__(self, backend: Any) -> None:
        self._backend = backend
        rows = []
        for stress in np.eye(len(backend.points.layout.active)):
            forces = backend.uniform_forces(stress)
            largest = max(backend.comm.allgather(np.abs(forces).max(initial=0)))
            rows.append(sparse.csr_array((forces * (np.abs(forces) > 1e-12 * largest))[None]))
        self._faces = sparse.vstack(rows, format="csr")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._backend, name)

    def _offset(self, u: Floats, H: Floats) -> Floats:
        return H - total(self._backend.comm, self._faces @ u) / self._backend.volume

    def residual(self, u: Floats, H: Floats, linearized: bool = False) -> tuple[Residual, Floats]:
        """Return the nodal forces less those of the mean stress, and that stress."""
        residual, stress = self._backend.residual(u, self._offset(u, H), linearized)
        values = residual.values - self._backend.points.layout.restrict(stress) @ self._faces
        # The round-off of a sum over all cells is in the mean stress, and no step can remove it.
        self.balance(values)
        return residual._replace(values=values), stress

    def respond(self, du: Floats, dH: Floats, out: Floats) -> Floats:
        """Write the forces of the last tangent for dH + ∇du, and return the mean active stress."""
        stress = self._backend.respond(du, self._offset(du, dH), out)
        out -= stress @ self._faces
        return stress

    def multiply(self, du: Floats, out: Floats) -> None:
        """Apply the tangent stiffness."""
        self.respond(du, np.zeros(self._faces.shape[0]), out)

    def balance(self, r: Floats) -> None:
        """Remove the net force, and the forces that would work on a uniform gradient.

        They are round-off, but nothing resists them.
        """
        self._backend.balance(r)
        r -= self._backend.moments(r) / self._backend.volume @ self._faces

    def locate(self, u: Floats, H: Floats) -> None:
        """Choose the field that is sampled."""
        self._backend.locate(u, self._offset(u, H))
