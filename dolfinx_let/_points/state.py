"""State variables as they are kept between steps."""

from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._materials.law import Law
from dolfinx_let._materials.protocol import State, copy

_UPPER, _WHOLE = np.array([0, 1, 2, 4, 5, 8]), np.array([0, 1, 2, 1, 3, 4, 2, 4, 5])


class _SymmetricTensors:
    """Rows of symmetric 3×3 tensors, of which six components are stored."""

    def __init__(self, tensors: Floats) -> None:
        self._upper = tensors.reshape(-1, 9).take(_UPPER, 1)

    def __getitem__(self, rows: Any) -> Floats:
        return self._upper[rows].take(_WHOLE, 1).reshape(-1, 3, 3)

    def __setitem__(self, rows: Any, tensors: Floats) -> None:
        self._upper[rows] = tensors.reshape(-1, 9).take(_UPPER, 1)


def kept(law: Law, state: State) -> State:
    """Return a copy of a law's state, to be used through ``take`` and ``put`` alone."""
    packed: Any = {name: _SymmetricTensors(state[name]) for name in law.symmetric_state}
    rest = copy({name: values for name, values in state.items() if name not in packed})
    return {name: (rest | packed)[name] for name in state}
