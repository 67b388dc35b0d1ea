"""The paper's Algorithm 1 for any law, in JAX."""

import os
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from mpi4py import MPI

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from dolfinx_let._errors import InputError

jax.config.update("jax_enable_x64", True)
if MPI.COMM_WORLD.size > 1:
    os.environ.setdefault("PJRT_NPROC", "1")  # The other cores belong to the other ranks.

_MAX_ITERATIONS = 60
_SHORTEST_STEP = 1e-3

Function = Callable[..., Any]


def check_law(
    energy: Function,
    residual: Function | None,
    yields: Function | None,
    state: Any,
    parameters: Any,
) -> None:
    """Trace the user's functions once, so that a slip shows where the law is made."""
    F, extra = jnp.eye(3), (state,) * bool(state)
    for name, function in (("energy", energy), ("yield_function", yields)):
        if function is not None:
            shape = getattr(jax.eval_shape(function, F, *extra, **parameters), "shape", None)
            if shape != ():
                raise InputError(f"{name} must return one number, not something of shape {shape}")
    if residual is not None:
        equations = jax.eval_shape(residual, F, state, state, 1.0, **parameters)
        found, wanted = (sum(v.size for v in jax.tree.leaves(t)) for t in (equations, state))
        if found != wanted:
            raise InputError(f"residual returns {found} equations for {wanted} internal variables")


def _solve(Q: Function, start: Any, active: Any, scale: Any) -> tuple[Any, Any]:
    """Run Newton's method on Q(h) = 0. Return h, and whether it converged.

    A step is judged by the size of the step that would follow it, so the equations may have any
    mix of units.
    """

    def iterate(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        h, _, count = carry
        inverse = jnp.linalg.inv(jax.jacfwd(Q)(h))
        step = -inverse @ Q(h)
        size = jnp.linalg.norm(step)
        done = size <= 1e-9 * jnp.linalg.norm(h - start) + 1e-14 * (jnp.linalg.norm(h) + scale)

        def too_long(length: Any) -> Any:
            better = jnp.linalg.norm(inverse @ Q(h + length * step)) < size
            return active & ~done & ~better & (length > _SHORTEST_STEP)

        length = jax.lax.while_loop(too_long, lambda length: length / 2, 1.0)
        return h + length * step, done, jnp.where(jnp.isfinite(size), count + 1, _MAX_ITERATIONS)

    def unfinished(carry: tuple[Any, Any, Any]) -> Any:
        return ~carry[1] & (carry[2] < _MAX_ITERATIONS)

    return jax.lax.while_loop(unfinished, iterate, (start, ~active, 0))[:2]


@lru_cache(maxsize=64)
def compile_law(
    energy: Function, residual: Function | None, yields: Function | None, finite: bool
) -> tuple[Function, Function]:
    """Return the batched update and energy. Materials made from the same functions share them.

    Both take the parameters in two parts: each point's ``own``, and those ``common`` to all.
    """

    def measure(H: Any) -> Any:
        return jnp.eye(3) + H if finite else (H + H.T) / 2

    def stored(H: Any, state: Any, parameters: Any) -> Any:
        return energy(measure(H), *(state,) * bool(state), **parameters)

    def update(H: Any, old: Any, own: Any, common: Any, dt: Any) -> tuple[Any, ...]:
        (start, named), parameters = ravel_pytree(old), own | common

        def stress(H: Any, h: Any) -> Any:
            return jax.grad(stored)(H, named(h), parameters)

        h, converged = start, jnp.array(True)
        if residual is None:
            tangent = jax.jacfwd(stress)(H, h)
        else:

            def Q(h: Any, H: Any = H) -> Any:
                return ravel_pytree(residual(measure(H), named(h), old, dt, **parameters))[0]

            active = converged if yields is None else yields(measure(H), old, **parameters) > 0
            h, converged = _solve(Q, start, active, jnp.linalg.norm(measure(H)))
            by_state, by_gradient = jax.jacfwd(Q, (0, 1))(h, H)
            implicit = -jnp.linalg.solve(by_state, by_gradient.reshape(len(h), 9))
            explicit, through_state = jax.jacfwd(stress, (0, 1))(H, h)
            tangent = explicit + jnp.where(active, through_state @ implicit, 0).reshape(3, 3, 3, 3)
        P = stress(H, h)
        converged &= jnp.isfinite(P).all() & jnp.isfinite(tangent).all()
        if finite:
            converged &= jnp.linalg.det(measure(H)) > 0
        return P, tangent, named(h), converged

    def density(H: Any, state: Any, own: Any, common: Any) -> Any:
        return stored(H, state, own | common)

    each = 0, 0, 0, None
    return jax.jit(jax.vmap(update, (*each, None))), jax.jit(jax.vmap(density, each))
