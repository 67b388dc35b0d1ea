"""Which components of the mean gradient and of the mean stress are prescribed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, Mask, number, point
from dolfinx_let._errors import InputError
from dolfinx_let._materials.protocol import CONDUCTION, FINITE_STRAIN, SMALL_STRAIN
from dolfinx_let._materials.tensors import named_components
from dolfinx_let._points.layout import Layout

# The names of what is prescribed: the kinematic quantity, and the static one if it may be.
KEYS = {SMALL_STRAIN: ("strain", "stress"), FINITE_STRAIN: ("F", "P"), CONDUCTION: ("gradient",)}

_SYMBOLS = {"strain": "ε", "stress": "σ", "gradient": "∇T"}


@dataclass(frozen=True, eq=False)
class Control:
    """A load. Both arrays have the shape of the gradient, in the plane for a 2D cell.

    Attributes:
        layout: The kinematics and the dimension.
        stressed: Whether each component prescribes the stress, rather than the gradient H.
        values: The prescribed values.
        temperature: The uniform rise in temperature.
    """

    layout: Layout
    stressed: Mask
    values: Floats
    temperature: float = 0.0

    @classmethod
    def undeformed(cls, layout: Layout) -> "Control":
        """Return the control that holds every component of the gradient at zero."""
        shape = (layout.dim,) * len(layout.shape)
        return cls(layout, np.zeros(shape, dtype=bool), np.zeros(shape))

    def updated(self, given: dict[str, Any]) -> "Control":
        """Return this control with the components named by a user's load, checked."""
        kinematics, dim = self.layout.kinematics, self.layout.dim
        keys = KEYS[kinematics]
        given, rise = dict(given), self.temperature
        if kinematics != CONDUCTION and "temperature" in given:
            rise = number("temperature", given.pop("temperature"))
        if wrong := [key for key in given if key not in keys]:
            raise InputError(
                f"{kinematics} materials are loaded by {' and '.join(keys)}, not by {wrong[0]}"
            )
        stressed, values = self.stressed.copy(), self.values.copy()
        if kinematics == CONDUCTION:
            values = point("gradient", given.get("gradient", values), dim)
            return Control(self.layout, stressed, values)

        named: set[tuple[int, int]] = set()
        for key, table in given.items():
            components = named_components(key, table, symmetric=kinematics == SMALL_STRAIN)
            for (i, j), value in components.items():
                name = "xyz"[i] + "xyz"[j]
                if (i, j) in named:
                    raise InputError(f"the component {name} is given in both {' and '.join(keys)}")
                named.add((i, j))
                value -= key == "F" and i == j
                if max(i, j) < dim:
                    for index in {(i, j), (j, i) if kinematics == SMALL_STRAIN else (i, j)}:
                        stressed[index], values[index] = key == keys[1], value
                elif value != 0 or (key == keys[1]) != self.layout.plane_stress:
                    state = "stress" if self.layout.plane_stress else "strain"
                    raise InputError(
                        f"this 2D cell is in plane {state}, so {key}.{name} cannot be set; for "
                        "that, choose plane = 'generalized'"
                    )
        control = Control(self.layout, stressed, values, rise)
        if kinematics == FINITE_STRAIN:
            control._require_admissible()
        return control

    def _require_admissible(self) -> None:
        for i, j in np.argwhere(np.triu(self.stressed & self.stressed.T, 1)):
            a, b = "xyz"[i] + "xyz"[j], "xyz"[j] + "xyz"[i]
            raise InputError(
                f"prescribing both P.{a} and P.{b} leaves a rotation free; prescribe one of "
                f"F.{a} and F.{b}"
            )
        J = np.linalg.det(np.eye(self.layout.dim) + self.values)
        if not self.stressed.any() and J <= 0:
            raise InputError(f"det F must be positive, not {J:g}; undeformed, F is the identity")

    def at(self, H: Floats, stress: Floats, temperature: float) -> "Control":
        """Return the same choice of components, with their values in a state given flat."""
        values = np.where(self.stressed.ravel(), self.layout.restrict(stress), H)
        return Control(self.layout, self.stressed, values.reshape(self.values.shape), temperature)

    def towards(self, end: "Control", share: float) -> "Control":
        """Return the load at ``share`` of the straight way from this one to ``end``."""
        rise = self.temperature + share * (end.temperature - self.temperature)
        values = (1 - share) * self.values + share * end.values
        return replace(end, values=values, temperature=end.temperature if share == 1 else rise)

    def free_directions(self) -> Floats:
        """Return an orthonormal basis of the gradients that are unknown, ``(k, m)``."""
        units = np.eye(self.values.size).reshape(-1, *self.values.shape)
        if self.layout.kinematics == SMALL_STRAIN:
            units, stressed = units + units.swapaxes(1, 2), np.triu(self.stressed)
        else:
            stressed = self.stressed
        basis = units[stressed.ravel()].reshape(-1, self.values.size)
        return basis / np.linalg.norm(basis, axis=1, keepdims=True)

    def _terms(self) -> Iterator[tuple[str, str, float, bool]]:
        """Yield each component's quantity, name and value, and whether it is loaded."""
        keys, kinematics = KEYS[self.layout.kinematics], self.layout.kinematics
        for index, value in np.ndenumerate(self.values):
            key, name = keys[int(self.stressed[index])], "".join("xyz"[i] for i in index)
            if not (kinematics == SMALL_STRAIN and index[0] > index[1]):
                yield key, name, float(value) + (key == "F" and name[0] == name[1]), bool(value)

    def symbols(self) -> str:
        """Return the normal components, and the others that are loaded, as "εxx = 0, σyy = 0"."""
        shown = [term for term in self._terms() if term[3] or len(set(term[1])) == 1]
        terms = [f"{_SYMBOLS.get(key, key)}{name} = {value:.4g}" for key, name, value, _ in shown]
        return ", ".join(terms + [f"ΔT = {self.temperature:.4g}"] * bool(self.temperature))

    def __str__(self) -> str:
        terms = [
            f"{key}.{name} = {value:.6g}" for key, name, value, loaded in self._terms() if loaded
        ]
        terms += [f"temperature = {self.temperature:.6g}"] * bool(self.temperature)
        return ", ".join(terms) or "no load"
