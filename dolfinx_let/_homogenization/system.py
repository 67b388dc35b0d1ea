"""A back end under a load, as a system for the Newton loop."""

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._homogenization.backend import Backend
from dolfinx_let._homogenization.control import Control
from dolfinx_let._parallel import total
from dolfinx_let._solvers.stopping import Residual


class CellSystem:
    """The unknowns are the fluctuation and the components of H whose stress is prescribed.

    Every rank's vector ends in one slot for each component of H, of which only rank 0's are used.
    They are scaled so that an error in the mean stress weighs as much as the nodal forces it makes.

    Args:
        backend: The equations.
        control: The load.
        linearized: Whether the last tangent stands in for the materials.

    Attributes:
        stress: The flat mean stress at the last evaluation.
    """

    def __init__(self, backend: Backend, control: Control, linearized: bool = False) -> None:
        self._backend, self._linearized, self.control = backend, linearized, control
        self.linear = linearized or backend.points.linear
        self.symmetric, self.has_history = backend.points.symmetric, backend.points.has_history
        self._free, self._n = control.free_directions(), backend.size
        spacing = (backend.volume / backend.cell_count) ** (1 / backend.dim)
        self._scale = 1 / (spacing * np.sqrt(backend.cell_count))
        self.stress: Floats = np.zeros(0)

    def pack(self, u: Floats, H: Floats) -> Floats:
        """Return the vector of unknowns."""
        x = np.concatenate([u, np.zeros(len(H))])
        self._set_slots(x, self._free @ H / self._scale)
        return x

    def unpack(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the fluctuation and the mean gradient."""
        return x[: self._n], self._prescribed(self.control) + self._free_part(x)

    def residual(self, x: Floats) -> Residual:
        """Evaluate the materials at ``x``."""
        residual, self.stress = self._backend.residual(*self.unpack(x), self._linearized)
        values = np.concatenate([residual.values, np.zeros(self._free.shape[1])])
        error = self._backend.points.layout.restrict(self.stress) - self.control.values.ravel()
        self._set_slots(values, self._stress_rows(error))
        # A stress-free cell under a prescribed stress has no internal forces yet.
        wanted = np.linalg.norm(self._free @ self.control.values.ravel())
        force = max(residual.force, float(wanted) * self._scale * self._backend.volume)
        return Residual(values, force, max(residual.magnitude, force), residual.pore_force)

    def lift(self, x: Floats, control: Control) -> tuple[Floats, Floats]:
        """Change the load to ``control``. Return ``x`` and the linearised change in residual."""
        dH = self._prescribed(control) - self._prescribed(self.control)
        wanted = (control.values - self.control.values).ravel()
        self.control = control
        out = np.zeros_like(x)
        self._linear_residual(np.zeros(self._n), dH, wanted, out)
        return x, out

    def linearize(self, damping: float = 0.0) -> None:
        """Prepare the operator and the preconditioner at the last ``x``."""
        backend = self._backend
        backend.points.damp(damping)
        backend.linearize()
        if len(self._free):
            integral = total(backend.comm, backend.points.tangent_integral())
            block = self._scale**2 * self._free @ (integral + integral.T) @ self._free.T / 2
            values, vectors = np.linalg.eigh(block)
            values = np.maximum(np.abs(values), 1e-12 * np.abs(integral).max() * self._scale**2)
            self._inverse = (vectors / values) @ vectors.T

    def multiply(self, x: Floats, out: Floats) -> None:
        """Apply the linearised operator."""
        out[self._n :] = 0
        if len(self._free):
            dH = self._free_part(x)
            self._linear_residual(x[: self._n], dH, np.zeros_like(dH), out)
        else:
            self._backend.multiply(x[: self._n], out[: self._n])

    def precondition(self, r: Floats, out: Floats) -> None:
        """Apply the inverses of the two diagonal blocks."""
        out[self._n :] = 0
        self._backend.precondition(r[: self._n], out[: self._n])
        if len(self._free):
            self._set_slots(out, self._inverse @ r[self._n :][: len(self._free)])

    def balance(self, r: Floats) -> None:
        """Remove the net force."""
        self._backend.balance(r[: self._n])

    def _linear_residual(self, du: Floats, dH: Floats, wanted: Floats, out: Floats) -> None:
        stress = self._backend.respond(du, dH, out[: self._n])
        self._set_slots(out, self._stress_rows(stress - wanted))

    def _stress_rows(self, error: Floats) -> Floats:
        return self._scale * self._backend.volume * self._free @ error

    @staticmethod
    def _prescribed(control: Control) -> Floats:
        return np.where(control.stressed, 0, control.values).ravel()

    def _free_part(self, x: Floats) -> Floats:
        slots = x[self._n :][: len(self._free)]
        if len(slots):
            slots = total(self._backend.comm, slots)
        return self._scale * slots @ self._free

    def _set_slots(self, x: Floats, values: Floats) -> None:
        if self._backend.comm.rank == 0:
            x[self._n :][: len(values)] = values
