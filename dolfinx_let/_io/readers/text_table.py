"""Tables of numbers in text files, as people and spreadsheets save them."""

import csv
import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._errors import InputError
from dolfinx_let._io.readers.summary_rows import without_summary
from dolfinx_let._io.readers.text_fields import Row, is_number, to_number

# In order of preference: a comma is a separator only where it cannot be a decimal mark.
_SEPARATORS = (";", "\t", "|", " ", ",")
_COMMENT = re.compile(r"(#|%|//).*")


class TextTable(NamedTuple):
    """The rows of a table as line numbers and fields, and the fields of each line above them."""

    rows: list[Row]
    titles: list[list[str]]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0][1])

    def names(self, given: Any, meaning: Callable[[Any], str]) -> list[str] | None:
        """Return what each column means, as the user or else a header says, or None.

        ``meaning`` returns that of a heading, or nothing for one that is ignored.
        """
        names = None
        if given is not None:
            if not isinstance(given, list | tuple) or len(given) != self.width:
                raise InputError(f"columns must name each of the file's {self.width} columns")
            names = list(map(meaning, given))
        for title in self.titles if given is None else ():
            # Where spaces separate the fields, a unit such as (mm) is a field of its own.
            header = [meaning(field) for field in title if not re.fullmatch(r"[(\[].*", field)]
            if len(header) == self.width and len(set(header) - {""}) >= 2:
                names = header
            elif len(set(header) - {""}) >= 3 and len(header) > self.width:
                raise InputError(
                    f"its header names {len(header)} columns, but its rows have {self.width}"
                )
        known = [name for name in names or () if name]
        if len(set(known)) < len(known):
            raise InputError(f"two columns have the same meaning: {' '.join(known)}")
        return names

    def column(self, index: int) -> Floats:
        """Return a column as numbers."""
        for line, fields in self.rows:
            if not is_number(fields[index]) or not np.isfinite(to_number(fields[index])):
                raise InputError(f"line {line}: {fields[index]!r} is not a finite number")
        return np.array([to_number(fields[index]) for _, fields in self.rows])


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        fields = line.split()
    else:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    fields = [field.strip().strip("\"'").strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_data(fields: list[str]) -> bool:
    """Tell a row, even a damaged one, from a title: at least two numbers, and few words."""
    numbers = sum(map(is_number, fields))
    return numbers >= 2 and numbers >= 2 * (sum(map(bool, fields)) - numbers)


def parse_table(text: str, skip: int = 0) -> TextTable:
    """Find the separator, and the rows between titles and totals. ``skip`` lines are ignored."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u200b", "")
    lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if k > skip and line.strip()]
    sample = [_COMMENT.sub("", line) for _, line in lines[-200:]]
    counts = {s: sum(is_number(f) for line in sample for f in _split(line, s)) for s in _SEPARATORS}
    # Splitting "0,5;0,25" at its commas finds numbers too, but leaves a field that is none.
    whole = {
        s: sum(all(map(is_number, filter(None, _split(line, s)))) for line in sample)
        for s in _SEPARATORS
    }
    separator = max(_SEPARATORS, key=lambda s: (whole[s] * (counts[s] > 0), counts[s]))

    rows: list[Row] = []
    titles: list[list[str]] = []
    for k, line in lines:
        fields = _split(_COMMENT.sub("", line), separator)
        if rows or (_is_data(fields) and not re.search("[:=]", line.split("#")[0])):
            if fields:
                rows.append((k, fields))
        else:
            titles.append(_split(line.lstrip("#%/ "), separator))
    if not rows:
        raise InputError("found no rows of numbers")
    rows = without_summary(rows)
    widths = [len(fields) for _, fields in rows]
    width = int(np.bincount(widths).argmax()) if len(rows) > 2 else widths[-1]
    for k, fields in rows:
        if len(fields) != width:
            hint = f"; if it is a title, set skip = {k}" if k == rows[0][0] else ""
            raise InputError(
                f"line {k} has {len(fields)} fields where the others have {width}{hint}"
            )
    for title in titles:
        if len(title) == width and any(map(is_number, title)) and _is_data([*title, "0", "0"]):
            raise InputError(f"cannot tell whether {' '.join(title)!r} is a title or a damaged row")
    return TextTable(rows, titles)
