"""A material before any load: its state, and its stiffness."""

from contextlib import suppress

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._errors import InputError
from dolfinx_let._materials.protocol import SHAPES, Material, State, is_linear, respond

# Far shorter than any relaxation time, in any units.
_INSTANT = 1e-30


def virgin_state(material: Material, n: int) -> dict[str, np.ndarray]:
    """Return the initial state, in double precision wherever the law can work with that.

    So a variable that starts as the integer 0 is not truncated, and an index or a flag stays one.
    """
    state = {name: np.asarray(values) for name, values in material.initial_state(n).items()}
    for name, values in state.items():
        if values.shape[:1] != (n,):
            raise InputError(
                f"{type(material).__name__}.initial_state({n}) returned {name!r} of shape "
                f"{values.shape}, but it must have one row for each point"
            )
        if values.dtype.kind == "f" or _holds_floats(material, state, name):
            state[name] = values.astype(np.float64, copy=False)
    return state


def _holds_floats(material: Material, virgin: State, name: str) -> bool:
    """Return whether the law returns floats for a variable of its state, when it is given them."""
    state = {key: np.array(values[:1]) for key, values in virgin.items()}
    if state[name].dtype.kind in "iu":
        state[name] = state[name].astype(np.float64)
    # These are NumPy's answers to a float that is used as an index or in a bitwise operation.
    with suppress(IndexError, TypeError), np.errstate(all="ignore"):
        new = material.update(np.zeros((1, *SHAPES[material.kinematics])), state, 1.0)[2]
        return np.asarray(new.get(name)).dtype.kind == "f"
    return False


def _tangent(material: Material, dt: float) -> Floats:
    """Return the tangent of the undeformed material, or NaN if it has none for this ``dt``."""
    shape = SHAPES[material.kinematics]
    with suppress(ArithmeticError), np.errstate(all="ignore"):
        return respond(material, np.zeros((1, *shape)), virgin_state(material, 1), dt).tangent[0]
    return np.full(shape + shape, np.nan)


def instant_tangent(material: Material) -> Floats:
    """Return the tangent of the undeformed material in a step of no duration."""
    tangent = _tangent(material, 1.0 if is_linear(material) else 0.0)
    if not np.isfinite(tangent).all():
        raise InputError(
            f"the properties of an unloaded cell are the instantaneous ones, but "
            f"{type(material).__name__}.update has no answer for dt = 0. Give it one, or load the "
            "cell and ask for its tangent()"
        )
    return tangent


def typical_tangent(material: Material) -> Floats:
    """Return a tangent that gives the size of the material's stiffness. The law may divide by dt.

    It is the limit of short steps, or for a law with no such limit that of a step of unit length.
    """
    short, shorter = _tangent(material, _INSTANT), _tangent(material, _INSTANT / 2)
    if np.abs(short - shorter).max() < 1e-6 * np.abs(short).max():
        return short
    return _tangent(material, 1.0)


def shear_stiffness(material: Material) -> float:
    """Return the size of the material's shear modulus, or of its conductivity."""
    tangent = typical_tangent(material)
    return float(abs(tangent[0, 1, 0, 1] if tangent.ndim == 4 else tangent[0, 0]))
