"""Linear conduction and diffusion."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from dolfinx_let._arrays import Floats, array, freeze, positive
from dolfinx_let._materials.laws.elastic import linear_response
from dolfinx_let._materials.protocol import CONDUCTION, Response, State
from dolfinx_let._materials.tensors import (
    require_positive_definite,
    rotation,
    symmetric_tensor,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Conductor:
    """Fourier's, Fick's or Ohm's law. Its "stress" is k ∇T, the negative of the flux.

    Attributes:
        k: The conductivity: a number, its values along the material's axes, or a tensor.
        orientation: The material's axes, as for ``LinearElastic``.
    """

    k: Any
    orientation: Any = None
    _tensor: Floats = field(init=False, repr=False)

    kinematics: ClassVar[str] = CONDUCTION
    linear: ClassVar[bool] = True
    symmetric: ClassVar[bool] = True

    def __post_init__(self) -> None:
        k = self.k
        if not np.iterable(k) or isinstance(k, str):
            k = positive("the conductivity k", k)
        elif not isinstance(k, dict):
            k = array("k", k, (2,), (3,), (2, 2), (3, 3))
            k = np.diag(k) if k.ndim == 1 else k
        tensor = symmetric_tensor("k", k).copy()
        if not tensor[2].any():  # A plane tensor: its third axis plays no part.
            tensor[2, 2] = tensor[0, 0]
        R = rotation(self.orientation)
        freeze(self, _tensor=R.T @ require_positive_definite("k", tensor) @ R)

    def initial_state(self, n: int) -> State:
        """Return no state."""
        return {}

    def update(self, gradient: Floats, state: State, dt: float) -> Response:
        """Return k ∇T and k for the gradients ``(n, 3)``."""
        return linear_response(self._tensor, gradient)

    def energy(self, gradient: Floats, state: State) -> Floats:
        """Return ½ ∇T · k ∇T."""
        return np.einsum("ni,ni->n", gradient @ self._tensor, gradient) / 2
