"""The material that users see."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dolfinx_let._arrays import array, choice, flag, freeze, not_negative, number
from dolfinx_let._errors import InputError
from dolfinx_let._materials.built_in import Solid, short_repr
from dolfinx_let._materials.constants import Arguments, arrays, free_strains, rotations, varies
from dolfinx_let._materials.law import Constants
from dolfinx_let._materials.protocol import FINITE_STRAIN, SMALL_STRAIN
from dolfinx_let._materials.umat.building import Source, source_of
from dolfinx_let._materials.umat.routine import UmatLaw, first_state_variables
from dolfinx_let._materials.umat.trial import try_out, with_own_memory

_MOST_VARIABLES = 10**6


def _first_values(source: Source, given: Any) -> tuple[float, ...]:
    if np.iterable(given):
        return tuple(array("state_variables", given).ravel().tolist())
    if not not_negative("state_variables", given).is_integer() or given > _MOST_VARIABLES:
        raise InputError(f"state_variables must be their number or their first values, not {given}")
    return tuple(first_state_variables(source, int(given)).tolist())


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Umat(Solid):
    """An Abaqus/Standard user material. It is compiled, and tried at one point, when it is made.

    The state holds ``statev``; the routine's ``stress`` and ``strain`` in Abaqus' order; the
    ``energies`` SSE, SPD and SCD; the number, time and temperature rise of the last ``increment``;
    and at finite strain its ``F``.

    Attributes:
        file: A Fortran source, or several in the order of their modules, or a shared library.
        constants: PROPS.
        kinematics: ``"small-strain"``, or ``"finite-strain"`` as with NLGEOM.
        state_variables: NSTATV, or the first values of STATEV. With a number they start at zero, or
            as the source's SDVINI sets them.
        name: CMNAME.
        symmetric: Whether DDSDDE is symmetric, which saves time and memory. By default as in the
            trial.
        flags: More options for the compiler and the linker.
        reference_temperature: TEMP before any heating.
        orientation: The material's axes, as for ``LinearElastic``. The routine then works in them,
            and at finite strain they turn with the material.
        eigenstrain: As for ``LinearElastic``.
        expansion: As for ``LinearElastic``.
    """

    file: Any = field(kw_only=False)
    constants: Any = field(kw_only=False, default=())
    kinematics: str
    state_variables: Any = 0
    name: str = "MATERIAL"
    symmetric: bool | None = None
    flags: Any = ()
    reference_temperature: float = 0.0
    orientation: Any = None

    def __post_init__(self) -> None:
        choice("kinematics", self.kinematics, (SMALL_STRAIN, FINITE_STRAIN))
        if not isinstance(self.name, str) or len(self.name) > 80 or not self.name.isascii():
            raise InputError(f"name must be at most 80 ASCII characters, not {self.name!r}")
        props = None if varies(self.constants) else array("constants", self.constants).ravel()
        source = source_of(self.file, self.flags)
        law = UmatLaw(
            f"UMAT {source.files[-1].name}",
            self.kinematics,
            reads_temperature=True,
            takes_axes=True,
            source=source,
            material_name=self.name.upper(),
            count=None if props is None else len(props),
            statev=_first_values(source, self.state_variables),
            reference_temperature=number("reference_temperature", self.reference_temperature),
        )
        law = law if props is None else with_own_memory(law, props)
        found = props is not None and try_out(law, props)
        symmetric = found if self.symmetric is None else flag("symmetric", self.symmetric)
        freeze(self, symmetric=symmetric, _law=replace(law, symmetric=symmetric))
        super().__post_init__()

    @staticmethod
    def _derive(given: Arguments) -> Constants:
        props = arrays("constants", given["constants"])
        found = {"props": props.reshape(len(props), props[0].size)}
        if given["orientation"] is not None:
            axes = rotations(given["orientation"])
            if (np.linalg.det(axes) < 0).any():
                raise InputError("the rows of a UMAT's orientation must be right-handed")
            found["axes"] = axes
        return found | free_strains(given, found.get("axes"))

    def __repr__(self) -> str:
        name = self._law.name.removeprefix("UMAT ")
        return short_repr("Umat", [("file", name), ("constants", self.constants)])
