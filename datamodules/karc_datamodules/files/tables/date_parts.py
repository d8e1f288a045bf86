"""Dates spread over columns: one for the year, the month and so on; or a row for each year and a column each month."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from karc_datamodules.files.clock import distinct, infer_clock, is_dated
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import listing
from karc_datamodules.files.tables.columns import Column, Table
from karc_datamodules.files.tables.dates import MONTHS, spell_dates
from karc_datamodules.files.timeline import Spelling, Times, runs_one_way

# The names of each part, its largest value and its format.
_PARTS = {
    "year": (r"year|yr|yyyy|yy|jahr", 9999, "%Y"),
    "month": (r"month|mon|mo|mm|mn|monat", 12, "%m"),
    "day": (r"day|dy|dd|da|tag", 31, "%d"),
    "day of the year": (r"doy|[jy]?day|ddd|dayof(the)?year|julianday", 366, "%j"),
    "quarter": (r"quarter|qtr|q|quartal", 4, "%q"),
    "week": (r"(iso)?week|wk|kw|woche", 53, "%V"),
    "hour": (r"hour(ending|ofday)?|hr|hh|he|stunde|time", 24, "%H"),
    "clock": (r"hh:?mm|h(ou)?rmi?n|time|hour|hr|zeit", 2400, "%H%M"),
    "minute": (r"minute|min|mi|mm|mn", 60, "%M"),
    "second": (r"second|sec|ss", 60, "%S"),
}
_SECONDS = {"day of the year": 86_400, "week": 604_800, "hour": 3600, "minute": 60, "second": 1}
_LIMITS = {"year": (1000, 2200), "month": (1, 12), "day": (1, 31), "hour": (0, 23), "minute": (0, 59)}
_WORDS = {word: number for number, name in enumerate(MONTHS, 1) for word in (name, name[:3], f"q{number}")}


def is_part_name(name: str) -> bool:
    return any(re.fullmatch(pattern, name, re.IGNORECASE) for pattern, _, _ in _PARTS.values())


def find_date_parts(table: Table, columns: list[Column]) -> Times | None:
    """The times in two or more columns, found by name or, without a header, by value."""
    parts = _by_name(columns) if any(column.name for column in columns) else _by_value(columns)
    if len(parts) < 2:
        return None
    fields = {part: _values(column) for part, column in parts.items()}
    formats: dict[str, str] = {}
    months = fields["month"] if "month" in parts else 3 * fields.get("quarter", np.ones(len(table.rows))) - 2
    if "year" not in parts:  # Any year serves that has these days.
        leaps = np.any((months == 2) & (fields.get("day", 0) == 29)) or np.any(fields.get("day of the year", 0) == 366)
        turns = np.diff(months) < -6 if "month" in parts else np.diff(fields["day of the year"]) < -300
        fields["year"] = 2001 + 3 * leaps + np.r_[0, np.cumsum(turns)]
    elif fields["year"].max() < 100:
        fields["year"], formats["year"] = fields["year"] + np.where(fields["year"] < 69, 2000, 1900), "%y"
    for part in (part for part in ("month", "quarter") if part in parts and parts[part].kind == "text"):
        formats[part] = "Q%q" if part == "quarter" else "%B" if max(map(len, parts[part].cells)) > 3 else "%b"
    frame = pd.DataFrame({"year": fields["year"], "month": months, "day": fields.get("day", 1)})
    days = pd.to_datetime(frame, errors="coerce").to_numpy("datetime64[us]")
    if "week" in parts:  # ISO weeks: the first holds 4 January.
        days, formats["year"] = np.busday_offset(days.astype("datetime64[D]") + 3, 0, "backward", "Mon"), "%G"
    times = _joined(days, parts, formats)
    if "year" not in parts and not runs_one_way(times.stamps.astype(float)):
        return None
    if len(wrong := np.flatnonzero(np.isnat(times.stamps))):
        cells = ", ".join(f"{column.label} {column.cells[wrong[0]]}" for column in parts.values())
        raise ValueError(f"At {table.at(wrong[0])}, {cells} is no date. Correct it, or pass --time none.")
    return times


def with_time_of_day(times: Times, columns: list[Column]) -> Times:
    """Dates that repeat, with the hour and minute from other `columns`."""
    days = times.stamps
    if not is_dated(days) or np.all(days[1:] > days[:-1]) or np.any(days != days.astype("datetime64[D]")):
        return times
    joined = _joined(days, parts := _find_clock({}, columns), {})
    unique = distinct(joined.stamps)
    if np.isnat(unique[-1]) or len(unique) == len(distinct(days)):
        return times
    if len(parts) == 1 and "hour" in parts and 2 * infer_clock(unique).count_faults(unique) > len(unique):
        return times  # such as the hours worked
    has_hour_24 = bool(np.any(joined.stamps.astype("datetime64[D]") != days))
    dates = {name: partial(_spell_day, spelling, has_hour_24) for name, spelling in times.spellings.items()}
    return Times(joined.stamps, dates | joined.spellings)


def _joined(days: np.ndarray, parts: dict[str, Column], formats: dict[str, str]) -> Times:
    """The `days` with the parts that are added to them. Each part is spelled as usual, unless `formats` has it."""
    fields = {part: _values(column) for part, column in parts.items()}
    formats = {part: _PARTS[part][2] for part in parts} | formats
    clock = fields.get("clock", np.zeros(len(days)))
    seconds = sum(
        (size * (fields[part] - (size > 3600)) for part, size in _SECONDS.items() if part in parts),
        3600 * (clock // 100) + 60 * (clock % 100),
    )
    hours = fields.get("hour", clock / 100)
    if "hour" in parts and np.any(hours % 1):
        seconds, formats = np.round(seconds / 60) * 60, formats | {"hour": "%H+%M"}
    if "clock" in parts and parts["clock"].kind == "date":
        formats = formats | {"clock": "%H:%M" + ":%S" * (parts["clock"].cells[-1].count(":") == 2)}
    stamps = days + pd.to_timedelta(seconds, "s").round("us").to_numpy("timedelta64[us]")
    return Times(stamps, {column.label: partial(_spell, formats[part], 24 in hours) for part, column in parts.items()})


def _values(column: Column) -> np.ndarray:
    if column.kind == "date":  # 13:30:15 is 1330.25
        clocks = (re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d))?", cell) for cell in column.cells)
        return np.array([int(one[1] + one[2]) + int(one[3] or 0) / 60 if one else np.nan for one in clocks])
    if column.kind == "text":
        return np.array([_WORDS.get(cell.lower(), np.nan) for cell in column.cells], dtype=float)
    return np.where(np.isinf(values := column.numbers), np.nan, values)


def _find(part: str, parts: dict[str, Column], columns: list[Column]) -> bool:
    """Add the column of `part` to `parts`, if there is one."""
    pattern, largest, _ = _PARTS[part]
    for column in columns:
        if column not in parts.values() and re.fullmatch(pattern, re.sub("[ _]", "", column.name), re.IGNORECASE):
            # A name is not enough: mm is also a length, and min a minimum.
            values = np.nan_to_num(_values(column), nan=-1)
            is_whole = values % 100 < 60 if part == "clock" else (values % 1 == 0) | (part in ("hour", "second"))
            if np.mean(is_whole & (values >= 0) & (values <= largest)) > 0.9:
                parts[part] = column
                return True
    return False


def _find_clock(parts: dict[str, Column], columns: list[Column]) -> dict[str, Column]:
    find = partial(_find, parts=parts, columns=columns)
    if (find("hour") and find("minute")) or ("hour" not in parts and find("clock")):
        find("second")
    return parts


def _by_name(columns: list[Column]) -> dict[str, Column]:
    parts: dict[str, Column] = {}
    find = partial(_find, parts=parts, columns=columns)
    years_repeat = find("year") and len(parts["year"].codes()[1]) < len(parts["year"].cells)
    if find("day") if find("month") else (years_repeat or not parts) and find("day of the year"):
        # Beside a row for each day, a number called time, or hours with a fraction, are measurements.
        is_daily = not pd.DataFrame({part: column.codes()[0] for part, column in parts.items()}).duplicated().any()
        numeric = [one for one in columns if one.kind == "number"]
        measured = [one for one in numeric if one.name.lower() == "time" or np.any(_values(one) % 1)]
        return _find_clock(parts, [one for one in columns if not (is_daily and one in measured)])
    if list(parts) == ["year"] and years_repeat and not find("quarter"):
        find("week")
    elif len(parts) == 2 and not years_repeat and parts["month"].name == "mm" and len(set(parts["month"].cells)) > 2:
        del parts["month"]
    return parts


def _by_value(columns: list[Column]) -> dict[str, Column]:
    parts: dict[str, Column] = {}
    numeric = [column for column in columns if column.kind == "number"]
    for (part, (low, high)), column in zip(_LIMITS.items(), numeric[:-1], strict=False):
        # A further part is needed only while the others leave rows with the same date.
        dates = set(zip(*(known.cells for known in parts.values()), strict=True))
        if len(dates) > len(column.cells) / 2 or not np.isin(column.numbers, range(low, high + 1)).all():
            break
        parts[part] = column
    return parts if parts and (runs_one_way(years := parts["year"].numbers) or np.ptp(years) == 0) else {}


def _spell(form: str, has_hour_24: bool, stamps: np.ndarray) -> list[str]:
    cells = spell_dates(form, stamps, has_hour_24)
    if form == "%H+%M":
        return [f"{int(cell[:2]) + int(cell[3:]) / 60:.6g}" for cell in cells]
    return [str(int(cell)) if cell.isdigit() else cell for cell in cells]


def _spell_day(spelling: Spelling, has_hour_24: bool, stamps: np.ndarray) -> object:
    return spelling((stamps - np.timedelta64(int(has_hour_24), "us")).astype("datetime64[D]").astype(stamps.dtype))


def looks_year_by_month(table: Table) -> bool:
    year, months = _year_and_months(table)
    is_named = any(column.name for column in months)
    return year is not None and bool(months) and (not is_named or sum(map(bool, map(_month_of, months))) >= 6)


def by_month(table: Table, options: ReadOptions, notes: list[str]) -> tuple[Table, ReadOptions]:
    """`table` with a row for each month, in the columns year, month and value; and `options` with its own code."""
    year, months = _year_and_months(table)
    if year is None or not months:
        raise ValueError(
            "--year-by-month needs a column of four-digit years, and twelve columns from January to December. "
            "Name them Jan to Dec and make each row one calendar year, or leave the flag out."
        )
    others = [column for column in table.columns if column is not year and column not in months]
    if left_out := [repr(column.label) for column in others if column.kind != "text"]:
        notes.append(f"Left out {listing(left_out)}: not among the twelve months.")
    notes.append(f"Read {months[0].label!r} to {months[-1].label!r} as the months of one series.")
    if len(table.footer) == 1 and re.fullmatch(r"-9[\d.]*", table.footer[0]):
        notes.append(f"The {table.footer[0]} under the table was taken as its code for 'missing'.")
        options = replace(options, missing=[*options.missing_words, *table.footer])
    cells = [cell for row in zip(*(column.cells for column in months), strict=True) for cell in row]
    kept = [*(column for column in others if column.kind == "text"), replace(year, name="year", label="year")]
    columns = [replace(column, cells=tuple(cell for cell in column.cells for _ in months)) for column in kept]
    columns.append(Column("month", "month", "number", tuple(map(str, range(1, 13))) * len(table.rows)))
    columns.append(Column("value", "value", "number", tuple(cells)))
    return replace(table, columns=columns, rows=np.repeat(table.rows, 12), frame=None), options


def _year_and_months(table: Table) -> tuple[Column | None, list[Column]]:
    """The column of years, and those of the months: by name, or else the twelve that follow it."""
    numeric = [column for column in table.columns if column.kind in ("number", "blank")]
    named = [column for column in numeric if _month_of(column)]
    years = (c for c in numeric if c not in named and all(re.fullmatch(r"[12]\d{3}(\.0)?", cell) for cell in c.cells))
    year = next(years, None)
    if len(named) >= 12:
        order = [_month_of(column) for column in named]
        straddles = order[0] != 1 and np.all(np.diff(order) % 12 == 1)  # October to September lies in two years
        return year, sorted(named, key=_month_of) if sorted(order) == list(range(1, 13)) and not straddles else []
    later = numeric[numeric.index(year) + 1 :] if year else []
    in_place = all(_month_of(column) in (0, number) for number, column in enumerate(later, 1))
    return year, later[:12] if len(later) in (12, 13) and in_place else []  # the 13th is the whole year


def _month_of(column: Column) -> int:
    """The month that the column is named for, from 1, or else 0."""
    name = column.name.lower().rstrip(".").lstrip("0")
    named = (number for number, month in enumerate(MONTHS, 1) if name in (month, month[:3], month[:4], str(number)))
    return next(named, 0)
