"""What a cell holds, and numbers however they are spelled."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from karc_datamodules.files.tables.dates import looks_like_time

Kind = Literal["blank", "number", "date", "text"]
_Item = TypeVar("_Item")

_BLANKS = {
    *("", "-", "--", "---", "–", "—", ".", "..", "?", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>"),
    *("null", "none", "nil", "missing", "inf", "+inf", "-inf", "infinity", "+infinity", "-infinity", "∞", "-∞"),
    *("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "#wert!"),
}
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])?[$€£¥]? ?(?P<inner>-)?"
    r"(?P<digits>\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?|[.,]?\d[\d.,]*)(?:[eEdD](?P<exponent>[-+]?\d+))?"
    r" ?(?P<unit>[%$€£¥kKMB])?(?P<after>-)?(?(open)\))"
)
_POWERS = {"%": -2, "k": 3, "K": 3, "M": 6, "B": 9}
_SWITCHES = {"true": 1.0, "yes": 1.0, "on": 1.0, "false": 0.0, "no": 0.0, "off": 0.0}
_WITH_DECIMAL = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}
# A decimal number, or numbers in brackets; but not a version or an address, as in 1.2.3.
_NUMBER_WITHIN = re.compile(r"(?<![\w.])\d*\.\d+(?![.\d])|^[(\[{]+ ?[-+]?\d|^[-+]?\d+[)\]}]+$")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "’": "'"})


class StoredNumber(str):
    """A cell that the file stores as a number. Its point is a decimal point, whatever the text cells around it use."""

    __slots__ = ()


def as_cell(value: object) -> str:
    """A value from a workbook or a typed column, as the text of a cell."""
    if value is None or value is pd.NA or value is pd.NaT or value != value:
        return ""
    if isinstance(value, int | float | Decimal | np.number) and not isinstance(value, bool):
        return StoredNumber(value)
    if isinstance(value, datetime.datetime):
        digits = "microseconds" if value.microsecond % 1000 else "milliseconds" if value.microsecond else "seconds"
        return value.isoformat(" ", digits).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix("000").removesuffix(".000")
    return str(value).strip()


class Typed(Sequence[str]):
    """A column that has a type, and keeps it. Only a cell that is asked for is turned into text."""

    def __init__(self, values: pd.Series | pd.Index) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, at: Any) -> Any:
        cells = self.values.array[at]
        return [as_cell(one) for one in cells] if isinstance(at, slice) else as_cell(cells)


def is_blank(cell: str) -> bool:
    """Whether `cell` is empty, or one of the usual words for a value that is missing."""
    return cell.lower() in _BLANKS or not cell.strip("*")


def kind_of(cell: str) -> Kind:
    if is_blank(cell):
        return "blank"
    if _possible_marks(cell):
        return "number"
    return "date" if looks_like_time(cell) else "text"


def spread(items: Sequence[_Item]) -> Sequence[_Item]:
    """About 60 of `items`, from all over."""
    return items[:: -max(1, len(items) // 60)]


def usual_kind(cells: Sequence[str], missing: Sequence[str]) -> Kind:
    counts = Counter(kind_of(cell) for cell in cells if cell not in missing)
    del counts["blank"]
    kind: Kind = "date" if counts["date"] > counts["number"] else "number"
    # A column with a fair share of numbers is a numeric one with faults, which must be reported and not left out.
    return "blank" if not counts.total() else kind if counts[kind] >= 0.3 * counts.total() else "text"


def hidden_numbers(cells: Sequence[str]) -> str | None:
    """An example, if a column of text holds changing numbers in a spelling that is not understood."""
    sample = spread(cells)
    holding = [cell for cell in sample if _NUMBER_WITHIN.search(cell) and len(re.findall(r"[^\W\d]{3,}", cell)) < 2]
    words = [cell for cell in holding if kind_of(cell) == "text"]
    return words[-1] if words and len(set(holding)) > max(2, 0.3 * len(sample)) else None


def _match(cell: str) -> re.Match[str] | None:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    return _NUMBER.fullmatch(cell.removeprefix("'"))


def _digits(match: re.Match[str]) -> str:
    return match["digits"].replace(" ", "").replace("'", "")


def _possible_marks(cell: str) -> str:
    """The decimal marks under which `cell` is a number."""
    if isinstance(cell, StoredNumber):
        return ".,"
    if not (match := _match(cell)) or re.fullmatch(r"\d\d?[KMB]", cell):  # 3M and 12B are as often names
        return ""
    return "".join(mark for mark, form in _WITH_DECIMAL.items() if form.fullmatch(_digits(match)))


def evident_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark that most of the telling cells have. 1,234 does not tell; 1,23 and 1,234.5 do."""
    marks = [_possible_marks(cell) for cell in cells[:: max(1, len(cells) // 500)]]
    if "." not in marks and "," not in marks:
        marks = [_possible_marks(cell) for cell in set(cells) if not cell.isdigit()]
    points, commas = marks.count("."), marks.count(",")
    return None if points == commas == 0 else "." if points >= commas else ","


def doubtful_cell(cells: Sequence[str], delimiter: str) -> int | None:
    """In a column with no evident decimal mark, the index of a cell whose mark may well separate thousands."""
    typed = [(index, cell) for index, cell in enumerate(cells) if not isinstance(cell, StoredNumber)]
    commas = [index for index, cell in typed if "," in cell and _possible_marks(cell)]
    if commas:
        return commas[0]
    # 1.234 is an ordinary decimal, unless it stands among numbers like 987 in a file that could be European.
    points = [index for index, cell in typed if "." in cell and _possible_marks(cell)]
    if points and delimiter != "," and any(cell.lstrip("-").isdigit() and abs(float(cell)) >= 100 for cell in cells):
        return points[0]
    return None


def parse_numbers(cells: Sequence[str], decimal: str, blanks: Sequence[str]) -> tuple[np.ndarray, list[int]]:
    """The `(T,)` values, NaN where a cell is blank or unreadable, and the indices of the unreadable cells."""
    if isinstance(cells, Typed) and cells.values.dtype.kind in "biuf":
        return cells.values.to_numpy(float, na_value=np.nan), []
    if decimal == "." and "_" not in "".join(cells):
        try:
            return np.array(cells, dtype=float), []
        except ValueError:
            pass
    values = [np.nan if cell in blanks else _parse_number(cell, decimal) for cell in cells]
    return np.array(values, dtype=float), [index for index, value in enumerate(values) if value is None]


def _parse_number(cell: str, decimal: str) -> float | None:
    if isinstance(cell, StoredNumber):
        return float(cell)
    if is_blank(cell):
        return np.nan
    match = _match(cell)
    if match is None or not _WITH_DECIMAL[decimal].fullmatch(digits := _digits(match)):
        return _SWITCHES.get(cell.lower())
    digits = digits.replace("," if decimal == "." else ".", "").replace(",", ".")
    value = float(f"{digits}e{int(match['exponent'] or 0) + _POWERS.get(match['unit'], 0)}")
    return -value if match["open"] or "-" in (match["sign"], match["inner"], match["after"]) else value
