"""A routine is tried at one point before it is used, since Fortran checks none of its arguments."""

import re
import warnings
from dataclasses import replace

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._errors import InputError, MaterialStopped, warn
from dolfinx_let._materials.umat.building import Source, whole_text
from dolfinx_let._materials.umat.routine import UmatLaw

# The sizes of the gradient along the trial path, which goes well past yield.
_SIZES = (0, 1e-4, 1e-3, 3e-3, 0.01, 0.02)

_MOST_MISSING = 64

# The constants that each routine was first called with.
_first_constants: dict[Source, tuple[float, ...]] = {}


def _answers(law: UmatLaw, props: Floats) -> Floats:
    """Return the tangent and the stress along the path, or NaN from where the routine gives up."""
    found, state = np.full((len(_SIZES), 10, 9), np.nan), law.initial_state(1)
    for k, size in enumerate(_SIZES):
        H = size * np.cos(np.arange(1, 10) + k / 3).reshape(1, 3, 3)
        try:
            P, tangent, state, converged = law.update(H, state, 1.0, {"props": props[None]})
        except MaterialStopped:
            break
        found[k] = np.vstack([tangent.reshape(9, 9), P.reshape(1, 9)])
        if not converged[0]:
            break
    return found


def _same(a: Floats, b: Floats) -> bool:
    return np.array_equal(a, b, equal_nan=True)


def _named_constants(law: UmatLaw) -> int | None:
    """Return the largest k in PROPS(k), if that is the only way in which the source reads PROPS."""
    if law.source.is_library:
        return None
    text = "".join(map(whole_text, law.source.files)).lower()
    text = re.sub(r"(?m)^[c*#](?!\w).*|!.*|[ \t]", "", text)
    read = re.findall(r"(?<![,\w])props\((\d+)\)", text)
    # The other two are the argument and its declaration.
    is_plain = read and len(re.findall(r"\bprops\b", text)) == len(read) + 2
    is_plain = is_plain and "props(nprops)" in text and not re.search(r"nprops[.<>=/]", text)
    return max(map(int, read)) if is_plain else None


def _require_all_constants(law: UmatLaw, props: Floats, base: Floats) -> None:
    count, named = len(props), _named_constants(law)
    given = f"but {count} constant{'s are' if count != 1 else ' is'} given"
    if not all(_same(base, _answers(replace(law, padding=v), props)) for v in (0.0, 0.3)):

        def is_enough(more: int) -> bool:
            padded = np.append(props, np.full(more, 0.3))
            return _same(*(_answers(replace(law, padding=v), padded) for v in (0.3, np.nan)))

        more = next(filter(is_enough, range(1, _MOST_MISSING)), 1)
        raise InputError(f"{law.name} reads PROPS({max(count + more, named or 0)}), {given}")
    if named is not None and named > count:
        raise InputError(f"{law.name} reads PROPS({named}), {given}")
    if named is not None and named < count:
        spoilt = np.append(props[:named], np.full(count - named, np.nan))
        if _same(base, _answers(law, spoilt)):
            raise InputError(f"{law.name} reads no constant after PROPS({named}), {given}")


def with_own_memory(law: UmatLaw, props: Floats) -> UmatLaw:
    """Load the routine again for this material, if it remembers the constants of another."""
    constants = tuple(props.tolist())
    if _first_constants.setdefault(law.source, constants) == constants:
        return law
    own = replace(law, source=law.source._replace(owner=constants))
    with warnings.catch_warnings(action="ignore"):
        return law if _same(*(_answers(replace(one), props) for one in (law, own))) else own


def try_out(law: UmatLaw, props: Floats) -> bool:
    """Refuse a routine that cannot work with these constants. Return whether it is symmetric."""
    law = replace(law)
    with warnings.catch_warnings(action="ignore"):
        if repeats := _same(base := _answers(law, props), _answers(law, props)):
            _require_all_constants(law, props, base)
        moved = _answers(replace(law, element=2), props)
        law.cause_of_failure()
        rest = law.update(np.zeros((1, 3, 3)), law.initial_state(1), 1.0, {"props": props[None]})
    if not (np.isfinite(rest.stress).all() and np.isfinite(rest.tangent).all()):
        raise InputError(
            f"{law.name} fails with these constants at zero strain: {law.cause_of_failure()}"
        )
    moduli = np.einsum("ijij->ij", rest.tangent[0])
    if rest.converged[0] and not 1e-30 < 1e-12 * moduli.max() < moduli.min() < 1e30:
        raise InputError(
            f"{law.name} returns no stiffness at zero strain: the diagonal of DDSDDE ranges from "
            f"{moduli.min():g} to {moduli.max():g}. Check its constants, and that its arguments "
            "are in double precision, as with INCLUDE 'ABA_PARAM.INC'"
        )
    if not repeats:
        warn(
            f"{law.name} gives different answers to the same call. All that it remembers must be "
            "in STATEV, since points are visited in any order, and more than once"
        )
    elif not _same(base, moved):
        warn(
            f"{law.name} depends on NOEL, NPT, COORDS or CELENT, which are 1, 1, 0 and 1 at every "
            "point. Let its constants vary in space instead"
        )
    tangents = np.nan_to_num(base[:, :9])
    return bool(np.abs(tangents - tangents.swapaxes(1, 2)).max() <= 1e-9 * np.abs(tangents).max())
