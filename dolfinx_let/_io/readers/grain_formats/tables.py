"""Tables with a row for each grain."""

import re
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._errors import InputError, warn
from dolfinx_let._geometry.grains.grains import Grains
from dolfinx_let._geometry.images.image import Image
from dolfinx_let._io.readers.text_table import TextTable, parse_table

_BUNGE, _QUATERNION = ("phi1", "Phi", "phi2"), ("qw", "qx", "qy", "qz")

_ALIASES = {
    "label": r"(grain|feature|material|mat)?(ids?|label|number|no|index)|grain|feature",
    "phase": r"phases?(id|name)?",
    "phi1": r"(bunge|mean)?(phi|φ|fi)1|euler1|(avg)?eulerangles0",
    "Phi": r"(bunge|mean)?(phi|φ|fi)|euler2|(avg)?eulerangles1",
    "phi2": r"(bunge|mean)?(phi|φ|fi)2|euler3|(avg)?eulerangles2",
    "qw": r"(q|quat)[w0]",
    **{f"q{axis}": rf"(q|quat)[{axis}{k}]" for k, axis in enumerate("xyz", 1)},
    **{axis: axis for axis in "wxyz"},
}


def _meaning(heading: Any) -> str:
    word = re.sub(r"[(\[].*|/.*|[_ ](deg|rad)\w*$|[\W_]", "", str(heading).lower())
    return next((name for name, pattern in _ALIASES.items() if re.fullmatch(pattern, word)), "")


def _unit_in(titles: list[list[str]]) -> str | None:
    """Return the unit of angles, if the lines above the table name just one."""
    text = " ".join(field for title in titles for field in title).lower()
    patterns = {"degrees": r"°|(?<![a-z])deg(rees?)?\b", "radians": r"(?<![a-z])rad(ians?)?\b"}
    named = [unit for unit, pattern in patterns.items() if re.search(pattern, text)]
    return named[0] if len(named) == 1 else None


def _guess(table: TextTable) -> list[str]:
    """Return the names of the columns of a table that has no header."""
    values = np.column_stack([table.column(k) for k in range(table.width)])
    first = values[:, 0]
    is_unit = table.width >= 4 and np.allclose(np.linalg.norm(values[:, -4:], axis=1), 1, 0.02)
    counts = len(first) > 1 and not (first % 1).any() and (np.diff(first) == 1).all()
    if table.width == 3 or (table.width == 4 and counts and not is_unit):
        if values[:, -2].min() < -0.01:
            warn(
                "the three numbers of a row are taken for Bunge's angles, although the second is "
                "negative in some. Give columns = ['phi1', 'Phi', 'phi2'] to confirm this"
            )
        return ["label", *_BUNGE][-table.width :]
    if is_unit and (table.width == 4 or (table.width == 5 and counts)):
        warn(
            "the quaternions are taken as (w, x, y, z) and as in DAMASK, but some programs put w "
            "last. Give columns = ['qw', 'qx', 'qy', 'qz'] in the file's order to settle it"
        )
        return ["label", *_QUATERNION][-table.width :]
    raise InputError(
        f"cannot tell what its {table.width} columns are. Add a header line, or name them in "
        "columns: phi1, Phi, phi2 or qw, qx, qy, qz, and perhaps label and phase"
    )


def _orientations(table: TextTable, names: list[str]) -> Floats:
    for wanted in (_BUNGE, _QUATERNION, tuple("wxyz")):
        if set(wanted) <= set(names):
            return np.column_stack([table.column(names.index(name)) for name in wanted])
    raise InputError(
        "its columns must hold Bunge's angles phi1, Phi and phi2, or the quaternion qw, qx, qy "
        "and qz; name them so in a header, or in columns"
    )


def read_table(text: str, image: Image, angles: Any, columns: Any) -> Grains:
    """Read the orientations, and any labels and phases."""
    table = parse_table(text)
    names = table.names(columns, _meaning)
    if names is None:
        other = r"(?i)\b(kocks|roe|rodrigues|psi|theta|canova)\b|[ψθ]"
        if found := re.search(other, " ".join(map(" ".join, table.titles))):
            raise InputError(
                f"its header says {found[0]!r}, but only Bunge's angles and quaternions are read. "
                "Convert them, or if they are Bunge's, give columns = ['phi1', 'Phi', 'phi2']"
            )
        names = _guess(table)
    labels = table.column(names.index("label")) if "label" in names else None
    phases = [row[names.index("phase")] for _, row in table.rows] if "phase" in names else None
    unit = _unit_in(table.titles) if angles is None else angles
    return Grains(image, _orientations(table, names), angles=unit, labels=labels, phases=phases)
