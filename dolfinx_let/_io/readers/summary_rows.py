"""Rows such as "Total" and "Mean" under a table, which are no part of its data."""

import re
import unicodedata
from collections import Counter
from decimal import Decimal

from dolfinx_let._errors import InputError
from dolfinx_let._io.readers.text_fields import Row, is_number, to_number

# Words are compared in lower case, without accents.
_SUM_OR_MEAN = (
    r"(sub|grand)?tota(l|ls|le|li|al|lt|ux)|sum|sums|summe|summa|suma|somme|somma|soma|gesamt\w*"
    r"|insgesamt|razem|ogołem|celkem|soucet|toplam|yhteensa|osszesen|overall|σ|∑|итого?|всего|сумма"
    r"|合计|合計|总计|總計|mean|average|avg|mittelwert|durchschnitt|moyenne|promedio|srednia|prumer"
    r"|gemiddelde|ortalama|среднее|平均值?"
)
# These could also be the name of a sphere.
_STATISTIC = (
    r"min(imum)?|max(imum)?|median|media|mittel|st(d|dev)?|stddev|sd|deviation|variance|count"
)
_MISSING = r"nan|inf(inity)?|n/?a|null|none"
_LONGEST_FOOTER = 12


def _labels(fields: list[str]) -> list[str]:
    """Return the fields that are words, with no digit in them."""
    words = (f.lower() for f in fields if not re.search(r"\d", f) and re.search(r"[\w∑]", f))
    plain = (re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", w)) for w in words)
    return [word for word in plain if not re.fullmatch(f"[+-]?({_MISSING})", word)]


def _says(labels: list[str], pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in re.findall(r"[^\W_]+|∑", " ".join(labels)))


def _agrees(field: str, value: float) -> bool:
    """Return whether a number is ``value``, rounded to the digits that it shows."""
    shown = to_number(field)
    digits = Decimal(field.lower().replace(",", ".").replace("d", "e")).as_tuple().exponent
    step = 10.0 ** min(max(int(digits), -300), 300)
    return (
        abs(shown - value) <= min(0.51 * step, 0.02 * abs(value)) + 1e-9 * abs(value) + step / 1e6
    )


class _Body:
    """The rows above those in question."""

    def __init__(self, rows: list[Row]) -> None:
        self.count = len(rows)
        self.width = Counter(len(fields) for _, fields in rows).most_common(1)[0][0]
        columns = list(zip(*(f for _, f in rows if len(f) == self.width), strict=True))
        self.sums = {
            k: sum(map(to_number, column))
            for k, column in enumerate(columns)
            if all(map(is_number, column))
        }
        # Names such as p1, p2 and p3 count as one.
        self.names = {
            k: {re.sub(r"\d+", "", name) for name in column} - {""}
            for k, column in enumerate(columns)
            if k not in self.sums
        }

    def is_name(self, index: int, field: str) -> bool:
        """Return whether the rows above have such a name in this column."""
        return re.sub(r"\d+", "", field) in self.names.get(index, ())

    def shows(self, fields: list[str], *divisors: int) -> bool:
        """Return whether a row's numbers are all their columns' sums over one of ``divisors``."""
        numbers = {k: field for k, field in enumerate(fields) if is_number(field)}
        # A label of several words, or one in front, shifts the numbers out of their columns.
        shifts = {0, len(fields) - self.width}
        return any(map(to_number, numbers.values())) and any(
            all(
                k - shift in self.sums
                and any(_agrees(field, self.sums[k - shift] / n) for n in divisors)
                for k, field in numbers.items()
            )
            for shift in shifts
        )


def _is_summary(body: _Body, fields: list[str], follows_one: bool) -> bool | None:
    """Return whether a row sums up the ``body``, or None if that cannot be told."""
    new = {k: field for k, field in enumerate(fields) if not body.is_name(k, field)}
    labels = _labels(list(new.values()))
    if _says(labels, _SUM_OR_MEAN):
        return True
    if not labels:
        if len(new) < len(fields):
            return False
        has_gap = any(not fields[k] for k in body.sums if k < len(fields))
        if has_gap and body.count > 1 and body.shows(fields, 1, body.count):
            return True
        return None if body.count > 2 and len(fields) > 2 and body.shows(fields, 1) else False
    is_out_of_place = any(_labels([f]) for k, f in new.items() if not body.names.get(k))
    if body.count > 1 and body.shows(fields, 1):
        return True
    if _says(labels, _STATISTIC):
        return True if is_out_of_place or follows_one else None
    if body.count > 1 and body.shows(fields, 1, body.count):
        # Among named spheres, the one in the middle of a symmetric cluster looks just like this.
        return True if is_out_of_place or follows_one else None
    has_word_for_number = any(_labels([f]) for k, f in new.items() if k in body.sums)
    return None if has_word_for_number else False


def without_summary(rows: list[Row]) -> list[Row]:
    """Drop the summary rows at the end of a table, and refuse a row that may be one."""
    end = len(rows)
    for start in range(max(1, end - _LONGEST_FOOTER), end):
        if start < end - 1 and not _labels(rows[start][1]) and all(rows[start][1]):
            continue
        body = _Body(rows[:start])
        if _is_summary(body, rows[start][1], follows_one=False) is False:
            continue
        for k, (line, fields) in enumerate(rows[start:]):
            if not _is_summary(body, fields, follows_one=k > 0):
                raise _doubt(line, fields)
        rows = rows[:start]
        break
    inner = [row for row in rows if not all(map(is_number, row[1]))]
    inner = [row for row in inner if _says(_labels(row[1]), _SUM_OR_MEAN)]
    if 0 < 2 * len(inner) < len(rows):
        raise _doubt(*inner[0])
    return rows


def _doubt(line: int, fields: list[str]) -> InputError:
    return InputError(
        f"line {line}: cannot tell whether {' '.join(fields).strip()!r} is data or sums up other "
        "rows. Put # before a summary; label data as the other rows are, or move it to the top"
    )
