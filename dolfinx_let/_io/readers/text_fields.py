"""The fields of a row in a text table."""

import re

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)

# A line's number, and its fields.
Row = tuple[int, list[str]]


def is_number(field: str) -> bool:
    """Return whether a field is a number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(field) is not None


def to_number(field: str) -> float:
    """Return the value of a field that is a number."""
    return float(field.lower().replace(",", ".").replace("d", "e"))
