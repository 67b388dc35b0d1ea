"""Users' own laws, differentiated by JAX. JAX is imported only when one is made."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, array, choice, chunks
from dolfinx_let._errors import InputError
from dolfinx_let._materials.protocol import FINITE_STRAIN, SMALL_STRAIN, Response, State

# JAX compiles for each size of array, so every call gets exactly this many points.
_BATCH = 256


def _batched(function: Callable[..., Any], gradient: Floats, state: State, *shared: Any) -> Any:
    """Call a compiled function on full batches, padded with copies of the last point."""
    import jax

    n, pieces = len(gradient), []
    for part in chunks(n, _BATCH):
        rows = np.minimum(np.arange(part.start, part.start + _BATCH), n - 1)
        batch = {name: np.asarray(values[rows], dtype=float) for name, values in state.items()}
        pieces.append(function(gradient[rows], batch, *shared))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:n], *pieces)


class Inelastic:
    """A material given by its energy and the equations of its internal variables.

    This is the paper's Algorithm 1. Write the functions for one point with ``jax.numpy``. Their
    first argument is F at finite strain and ε at small strain; ``new`` and ``old`` are dictionaries
    like ``state``; the ``parameters`` follow as keywords. Making a law switches JAX to double
    precision.

    Args:
        energy: ``energy(F, new)`` is the stored energy. The stress is its derivative by F.
        residual: ``residual(F, new, old, dt)`` vanishes for the new state. It returns arrays, in a
            tuple or a dictionary, with as many numbers in all as the state has. It must not divide
            by ``dt``, which may be zero.
        state: The virgin value of each internal variable, by name.
        kinematics: ``"small-strain"`` or ``"finite-strain"``.
        yield_function: Where ``yield_function(F, old)`` is not positive, the state stays as it is.
            Without one the state always evolves.
        parameters: Numbers or arrays by name. New values of these compile nothing.
    """

    def __init__(
        self,
        energy: Callable[..., Any],
        residual: Callable[..., Any] | None,
        *,
        state: Mapping[str, Any],
        kinematics: str,
        yield_function: Callable[..., Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        try:
            from dolfinx_let._materials.laws.autodiff_kernels import check_law, compile_law
        except ImportError as error:
            raise ImportError(f"your own laws need JAX ({error}): run `pip install jax`") from None

        self.kinematics = choice("kinematics", kinematics, (SMALL_STRAIN, FINITE_STRAIN))
        self._virgin = {name: array(f"the state {name}", value) for name, value in state.items()}
        self._parameters = {name: array(name, value) for name, value in (parameters or {}).items()}
        if bool(state) != (residual is not None):
            raise InputError("a state needs a residual, and a residual needs a state")
        self._law = energy, residual, yield_function, kinematics == FINITE_STRAIN
        check_law(*self._law[:3], self._virgin, self._parameters)
        self._update, self._energy = compile_law(*self._law)

    def __getstate__(self) -> dict[str, Any]:
        return {key: v for key, v in vars(self).items() if key not in ("_update", "_energy")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from dolfinx_let._materials.laws.autodiff_kernels import compile_law

        vars(self).update(state)
        self._update, self._energy = compile_law(*self._law)

    def initial_state(self, n: int) -> State:
        """Return the virgin state."""
        return {name: np.repeat(value[None], n, axis=0) for name, value in self._virgin.items()}

    def update(self, gradient: Floats, state: State, dt: float) -> Response:
        """Solve for the new state, and return the stress and its implicit derivative."""
        return Response(*_batched(self._update, gradient, state, float(dt), self._parameters))

    def energy(self, gradient: Floats, state: State) -> Floats:
        """Return the stored energy."""
        return _batched(self._energy, gradient, state, self._parameters)


class Hyperelastic(Inelastic):
    """A material given by its energy alone.

    Args:
        energy: ``energy(F)`` for one point, written with ``jax.numpy``. At small strain it takes ε.
        kinematics: ``"finite-strain"`` or ``"small-strain"``.
        parameters: Numbers or arrays that ``energy`` takes as keywords. New values of these
            compile nothing.
    """

    symmetric = True

    def __init__(
        self,
        energy: Callable[..., Any],
        *,
        kinematics: str = FINITE_STRAIN,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(energy, None, state={}, kinematics=kinematics, parameters=parameters)
