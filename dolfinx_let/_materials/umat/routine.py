"""A routine as a law."""

import ctypes
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._errors import InputError, MaterialStopped, warn
from dolfinx_let._kernels.compiled import dense
from dolfinx_let._materials.law import Constants, Law
from dolfinx_let._materials.protocol import FINITE_STRAIN, Response, State
from dolfinx_let._materials.umat.building import Source, runtime, subroutine

_STATE = ("statev", "stress", "strain", "energies", "increment", "F")

# By the status that driver.c gives a point. The last, det F ≤ 0, is not the routine's doing.
_CAUSES = (
    "",
    "it asked for a shorter step with PNEWDT",
    *(f"it returned NaN or infinity in {name}" for name in ("STRESS", "DDSDDE", "STATEV")),
    "",
)


class _Batch(ctypes.Structure):
    """As in driver.c."""

    _fields_ = (
        ("routine", ctypes.c_void_p),
        ("name", ctypes.c_char_p),
        ("integers", ctypes.c_int64 * 8),
        ("numbers", ctypes.c_double * 3),
        ("arrays", ctypes.c_void_p * 19),
    )


@cache
def _entry(source: Source) -> tuple[Any, Any, Any]:
    """Return the driver, the address of the routine, and the driver's last warning."""
    if (routine := subroutine(source, "umat")) is None:
        hint = ", and a VUMAT cannot take its place" * bool(subroutine(source, "vumat"))
        raise InputError(
            f"{source.files[0].name} defines no subroutine UMAT outside a module{hint}"
        )
    driver = runtime().let_update
    driver.restype = ctypes.c_char_p
    warning = (ctypes.c_char * 1024).in_dll(runtime(), "let_warning")
    return driver, ctypes.cast(routine, ctypes.c_void_p), warning


def first_state_variables(source: Source, count: int) -> Floats:
    """Return zeros, or what the source's SDVINI sets."""
    values = np.zeros((2, count + 1024))
    if (sdvini := subroutine(source, "sdvini")) is not None:
        for place, own in enumerate(values, 1):
            integers = (ctypes.byref(ctypes.c_int(k)) for k in (count, 3, place, place, 1, 1))
            sdvini(own.ctypes, np.full(3, place - 1.0).ctypes, *integers)
        if (values[0] != values[1]).any():
            warn(
                f"the SDVINI of {source.files[-1].name} differs from point to point, but all get "
                "its values for the origin. Let the constants vary in space instead"
            )
    return values[0, :count]


@dataclass(frozen=True, kw_only=True)
class UmatLaw(Law):
    """Its constants are "props" and, unless they are absent or zero, the material's "axes".

    Attributes:
        source: The routine.
        material_name: CMNAME.
        count: The number of PROPS, if it is known.
        statev: The first values of STATEV.
        reference_temperature: TEMP before any heating.
        padding: What the routine finds if it reads past the end of PROPS.
        element: NOEL, NPT and CELENT, and one more than each of COORDS.
    """

    source: Source
    material_name: str
    count: int | None
    statev: tuple[float, ...]
    reference_temperature: float
    padding: float = field(default=np.nan, compare=False)
    element: int = 1
    _notes: dict[str, str] = field(default_factory=dict, init=False, compare=False)

    def initial_state(self, n: int) -> State:
        """Return STATEV, and all that Abaqus keeps for a routine."""
        state = {"statev": np.tile(np.array(self.statev), (n, 1))}
        state |= {name: np.zeros((n, m)) for name, m in zip(_STATE[1:5], (6, 6, 3, 3), strict=True)}
        if self.kinematics == FINITE_STRAIN:
            state["F"] = np.tile(np.eye(3), (n, 1, 1))
        return state

    def update(self, H: Floats, state: State, dt: float, constants: Constants) -> Response:
        """Call the routine. Raises MaterialStopped if it calls XIT."""
        (driver, routine, warning), n = _entry(self.source), len(H)
        props, axes = dense(constants["props"]), dense(constants.get("axes", np.zeros((1, 3, 3))))
        rows = props, axes, dense(constants.get("temperature", np.zeros(1)))
        old = {name: dense(values) for name, values in state.items()}
        new = {name: np.empty(values.shape) for name, values in state.items()}
        P, tangent, status = np.empty((n, 3, 3)), np.empty((n, 3, 3, 3, 3)), np.empty(n, np.int8)
        arrays = dense(H), *rows, *map(old.get, _STATE), *map(new.get, _STATE), P, tangent, status
        sizes = n, props.shape[1], len(self.statev), self.kinematics == FINITE_STRAIN, self.element
        batch = _Batch(
            routine,
            self.material_name.ljust(80).encode(),
            (*sizes, *(own[0].size if len(own) > 1 else 0 for own in rows)),
            (dt, self.reference_temperature, self.padding),
            tuple(None if own is None else own.ctypes.data for own in arrays),
        )
        if stopped := driver(ctypes.byref(batch)):
            kind = InputError if stopped.startswith(b"writes STATEV") else MaterialStopped
            raise kind(f"{self.name} {stopped.decode(errors='replace').strip()}")
        if warning.value and "warning" not in self._notes:
            self._notes["warning"] = warning.value.decode(errors="replace")
            warn(f"{self.name} says: {self._notes['warning']}")
        if status.any():
            self._notes["cause"] = _CAUSES[status[status.nonzero()[0][0]]]
        return Response(P, tangent, new, status == 0)

    def energy(self, H: Floats, state: State, constants: Constants) -> Floats:
        """Return SSE."""
        return state["energies"][:, 0]

    def cause_of_failure(self) -> str:
        """Return what went wrong at the last point that failed."""
        return self._notes.pop("cause", "")
