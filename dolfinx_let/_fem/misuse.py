"""Advice where DOLFINx would fail obscurely on a field's stress, or solve with a stale one.

DOLFINx takes the stress for an ordinary Function and offers no hook. So the stress looks at which
of DOLFINx's functions is asking for it. If DOLFINx renames one, only that advice is lost.
"""

import inspect
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_let._errors import InputError

_AS_FUNCTION = "body.function('stress') is an ordinary Function with its mean in each cell"


def require_own_measure(form: Any, stress: Any, strict: bool) -> None:
    """Refuse integrals of a stress on facets and, if ``strict``, with another rule."""
    own = stress.ufl_element().custom_quadrature()[0]
    for integral in form.integrals():
        if stress not in ufl.algorithms.extract_coefficients(integral.integrand()):
            continue
        if integral.integral_type() != "cell":
            raise InputError(
                "integrate a MaterialField's stress with that field's own dx: it has no values on "
                f"facets. For the force on a support, call problem.reaction(bc); {_AS_FUNCTION}"
            )
        # On a plain measure, the stress would impose its rule on the other terms.
        if strict and not np.array_equal(integral.metadata().get("quadrature_points"), own):
            raise InputError("integrate a MaterialField's stress with that field's own dx")


def _advise(stress: Any, name: str, given: dict[str, Any]) -> None:
    if name == "form.<locals>._form" and not given.get("sd"):
        require_own_measure(given["form"], stress, strict=False)
    elif name == "NonlinearProblem.__init__" and given.get("J") is None:
        # Its destructor expects these.
        vars(given["self"]).update(dict.fromkeys(("_snes", "_A", "_b", "_x", "_P_mat")))
        raise InputError(
            "DOLFINx cannot differentiate a MaterialField's stress, and would keep it fixed. Solve "
            "with dolfinx_let.Problem; or pass J=body.jacobian(F, u), call body.update(dt) before "
            "each residual and body.commit() after each step, as in the tutorial on your own solver"
        )
    elif name == "Expression.__init__":
        own, points = stress.ufl_element().custom_quadrature()[0], np.asarray(given["X"])
        if points.shape != own.shape or not np.allclose(points, own):
            raise InputError(f"the stress exists only at its quadrature points; {_AS_FUNCTION}")
    elif name in ("VTXWriter.__init__", "XDMFFile.write_function", "VTKFile.write_function"):
        raise InputError(f"DOLFINx cannot write values at quadrature points; {_AS_FUNCTION}")


def _look_at_callers(stress: Any) -> None:
    frame, callers = inspect.currentframe(), []
    for _ in range(2):
        frame = frame and frame.f_back
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module == __name__:
            return
        if module.startswith("dolfinx."):
            callers.append(frame)
        frame = frame.f_back
    for caller in callers:
        _advise(stress, caller.f_code.co_qualname, caller.f_locals)


class Stress(fem.Function):
    """A stress that knows its ``body``, so that a form tells which materials it holds."""

    body: Any

    def count(self) -> int:
        """Return the number by which UFL orders the coefficients of whatever is compiled."""
        _look_at_callers(self)
        return super().count()

    @property
    def _cpp_object(self) -> Any:
        _look_at_callers(self)
        return self._compiled

    @_cpp_object.setter
    def _cpp_object(self, compiled: Any) -> None:
        self._compiled = compiled
