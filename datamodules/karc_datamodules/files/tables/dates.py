"""Dates and clock times in their usual spellings, read and written back the same way."""

import calendar
import itertools
import math
import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from karc_datamodules.files.clock import infer_clock
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.timeline import Times, keeps_wall_clock

Place = Callable[[Any], str]  # names the rows at some indices, as in "line 4"
MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_WEEKDAYS = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
_CLOCK = re.compile(
    r"(?<!\d)\d{1,2}(?P<minutes>:\d\d)(?P<seconds>:\d\d(?P<fraction>[.,]\d+)?)?(?P<half> ?[AaPp][Mm])?"
    r"(?P<zone> ?(Z|UTC|GMT|(UTC|GMT)?[-+]\d\d(:?\d\d)?))?(?P<zone_name> [A-Z]{3,4})?"
)
_DURATION = re.compile(r"\d+(:\d\d){1,2}([.,]\d+)?")
_QUARTER = re.compile(r"(?P<year>\d{4})[- ]?Q(?P<quarter>[1-4])|Q(?P<quarter2>[1-4])[- /]?(?P<year2>\d{4})")
_WEEK = re.compile(r"\d{4}(-?W)\d\d")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
_DOTTED_CLOCK = re.compile(r"(?<=\d\d[ T])([012]?\d)\.([0-5]\d)(?:\.([0-5]\d))?$")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(:00)?(?![:\d]))")
_ZEROS = str.maketrans("123456789", "0" * 9)
_ONE_DAY = np.timedelta64(1, "D")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d[\d:.]*)?(Z|[-+]\d\d(:?\d\d)?)?")


def looks_like_time(cell: str) -> bool:
    """Whether `cell` is spelled like a date or a clock time."""
    return bool(is_clock_time(cell) or _QUARTER.fullmatch(cell) or _formats(_tidy(cell)))


def is_clock_time(cell: str) -> bool:
    return bool(_DURATION.fullmatch(cell) or _CLOCK.fullmatch(cell))


def parse_dates(cells: Sequence[str], name: str, at: Place, options: ReadOptions, notes: list[str]) -> Times:
    """The times in the column `name`. Clock times alone become seconds."""
    given = options.date_format if "%" in (options.date_format or "") else None
    if not given and all(_DURATION.fullmatch(cell) for cell in cells):
        return _parse_durations(cells, name)
    example = max(cells[-50:], key=len)
    if not given and all(_QUARTER.fullmatch(cell) for cell in cells):
        quarters = [_QUARTER.sub(r"\g<year>\g<year2>Q\g<quarter>\g<quarter2>", cell) for cell in cells]
        stamps = pd.PeriodIndex(quarters, freq="Q").to_timestamp().to_numpy("datetime64[us]")
        return Times(stamps, {name: partial(spell_dates, re.sub(r"\d{4}", "%Y", re.sub(r"Q\d", "Q%q", example)))})
    tidied = [cell if given and "%H.%M" in given else _tidy(cell) for cell in cells]
    ends_day = np.array(["24:00" in cell and bool(_END_OF_DAY.search(cell)) for cell in tidied])
    tidied = [_END_OF_DAY.sub("00", cell) for cell in tidied] if ends_day.any() else tidied
    probes = [_tidy(example), *tidied[:: max(1, len(cells) // 12)]]
    formats = [given] if given else list(dict.fromkeys(form for probe in probes for form in _formats(probe)))
    if options.date_format in ("day-first", "month-first"):
        wrong = r"%m.*%d.*%[Yy]|^%y" if options.date_format == "day-first" else r"%d.*%m.*%[Yy]|^%y"
        formats = [form for form in formats if not re.search(wrong, form)]
    is_iso = not given and all(_ISO.fullmatch(cell) for cell in cells)
    readings = {form: _parse(tidied, form, is_iso) + ends_day * _ONE_DAY for form in formats[: 1 if is_iso else 12]}
    complete = {form: stamps for form, stamps in readings.items() if not np.isnat(stamps).any()}
    if not complete:
        failures = min((np.isnat(stamps) for stamps in readings.values()), key=np.sum, default=np.ones(1, dtype=bool))
        index = int(np.argmax(failures))
        problem = f"{cells[index]!r} is not a date like the others" if cells[index] else "the time is missing"
        raise ValueError(
            f"In column {name!r} at {at(index)}, {problem}. Correct it, "
            "give the spelling as in --date-format '%d/%m/%Y %H:%M', or pass --time none."
        )
    form = _settle(complete, cells, f"column {name!r}", at, notes)
    stamps, zone, wall = complete[form], "", None
    if "%z" in form:  # parsed as UTC; shown in the newest row's offset
        newest = int(np.argmax(stamps))
        offset = np.timedelta64(pd.to_datetime(tidied[newest], format="ISO8601" if is_iso else form).utcoffset() or 0)
        local = _parse([_without_zone(cell) for cell in tidied], _without_zone(form), is_iso) + ends_day * _ONE_DAY
        if np.isnat(local).any() or not np.ptp(local - stamps):
            stamps = stamps + offset
        elif keeps_wall_clock(local, stamps):
            stamps = local
        else:
            stamps, order = stamps + offset, np.argsort(stamps)
            wall = partial(_in_own_offset, stamps[order], (local - stamps)[order])
        zone = match["zone"] or "" if (match := _CLOCK.search(cells[newest])) else "Z"
    if not re.search("%[dYyj]", form) and "%M" in form:  # a clock time alone passes midnight
        stamps = stamps + np.r_[0, np.cumsum(np.diff(stamps) < -np.timedelta64(12, "h"))].astype("timedelta64[D]")
    form = form.replace(":", ".") if _DOTTED_CLOCK.search(example) else form
    spelling = partial(spell_dates, form, has_hour_24=bool(ends_day.any()), like=example, zone=zone)
    return Times(stamps, {name: spelling}, wall=wall)


def _in_own_offset(known: np.ndarray, shifts: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    return stamps + shifts[(np.searchsorted(known, stamps, "right") - 1).clip(0)]


def _without_zone(text: str) -> str:
    return re.sub(r" ?(UTC|GMT)?(%z|Z|[-+]\d\d(:?\d\d)?)$", "", text) if ":" in text else text


def _tidy(cell: str) -> str:
    cell = _DOTTED_CLOCK.sub(lambda clock: ":".join(filter(None, clock.groups())), cell) if "." in cell else cell
    return _ORDINAL.sub("", cell).replace("\u202f", " ").replace("Sept ", "Sep ")


def _formats(cell: str) -> list[str]:
    """The `strptime` formats that `cell` could have."""
    return _formats_of_shape(cell.translate(_ZEROS))


@lru_cache(1024)
def _formats_of_shape(cell: str) -> list[str]:
    if week := _WEEK.fullmatch(cell):
        return [f"%G{week[1]}%V"]
    if len(cell) > 60 or "%" in cell:
        return []
    clock_format = ""
    if clock := _CLOCK.search(cell):
        fraction = clock["fraction"] and clock["fraction"][0] + "%f"
        parts = ["%I:%M" if clock["half"] else "%H:%M", clock["seconds"] and ":%S", fraction]
        parts.append(clock["half"] and clock["half"][:-2] + "%p")
        zone = clock["zone"] or ""
        parts += [re.sub(r"Z|[-+][\d:]+", "%z", zone), clock["zone_name"]]
        clock_format = "".join(part for part in parts if part)
        cell = cell.replace(clock[0], "\0", 1)
        if cell == "\0":
            return [clock_format]
    tokens = re.findall(r"\d+|[A-Za-z]+|[^\dA-Za-z]+", cell)
    choices = [_token_formats(token) for token in tokens]
    if math.prod(map(len, choices)) > 200:
        return []
    formats = ("".join(combination) for combination in itertools.product(*choices))
    return [form.replace("\0", clock_format) for form in formats if _is_usual_order(form, bool(clock))]


def _token_formats(token: str) -> list[str]:
    if token.isdigit():
        return {1: ["%d", "%m"], 2: ["%d", "%m", "%y"], 4: ["%Y"], 8: ["%Y%m%d"]}.get(len(token), [])
    word = token.lower()
    for names, short, full in ((MONTHS, "%b", "%B"), (_WEEKDAYS, "%a", "%A")):
        forms = [short] * any(word == name[:3] for name in names) + [full] * (word in names)
        if forms:
            return forms
    return [token] if token in ("T", "M", "at") or re.fullmatch(r"([-/._ \0年月日년월일]|, )+", token) else []


def _is_usual_order(form: str, has_clock: bool) -> bool:
    order = "".join(re.findall(r"%([dmbByY])", form)).replace("B", "b")
    if order in ("mdY", "mdy") and "." in form:  # dotted dates never start with the month
        return False
    if order in ("Ym", "mY", "Yb", "bY", "by", "yb"):
        return not has_clock
    return order in ("Ymd", "Ybd", "dmY", "mdY", "dmy", "mdy", "ymd", "dbY", "bdY", "dby", "bdy")


def _parse(cells: list[str], form: str, is_iso: bool) -> np.ndarray:
    if "%V" in form and "%u" not in form:
        cells, form = [f"{cell} 1" for cell in cells], f"{form} %u"
    stamps = _to_datetime(cells, "ISO8601" if is_iso else form)
    # Spreadsheets leave out a time of midnight, and seconds or fractions that are zero.
    for tail in (r"[.,]%f", r":%S([.,]%f)?", r"[ T]%[HI].*"):
        failed = np.flatnonzero(np.isnat(stamps))
        if len(failed) and re.search(tail, form):
            stamps[failed] = _to_datetime([cells[index] for index in failed], re.sub(tail, "", form))
    if "%y" in form and not np.isnat(stamps).any():
        stamps = _unwrap_centuries(stamps)
    return stamps


def _to_datetime(cells: list[str], form: str) -> np.ndarray:
    parsed = pd.to_datetime(cells, format=form, errors="coerce", utc=True)
    return np.array(parsed.tz_localize(None).to_numpy("datetime64[us]"))


def _unwrap_centuries(stamps: np.ndarray) -> np.ndarray:
    """Dates with two-digit years, as one unbroken series that ends between 1950 and 2049."""
    months = stamps.astype("datetime64[M]")
    jumps = np.diff(months.astype(int))
    centuries = np.r_[0, np.cumsum(np.where(np.abs(jumps) > 1080, -np.sign(jumps), 0))]
    shifted = months + 1200 * (centuries - centuries.max())
    shifted -= 1200 * int(shifted.max() >= np.datetime64("2050"))
    return shifted.astype("datetime64[D]") + (stamps - months)


def _settle(readings: dict[str, np.ndarray], cells: Sequence[str], where: str, at: Place, notes: list[str]) -> str:
    """The one format to use, where several may fit every row."""
    distinct = {stamps.tobytes(): form for form, stamps in reversed(readings.items())}
    forms = [form for form in readings if form in distinct.values()]
    if len(forms) == 1:
        return forms[0]
    faults = {form: _count_faults(readings[form]) for form in forms}
    best, second = sorted(forms, key=lambda form: faults[form])[:2]
    if best.startswith("%d.") and second.startswith("%y."):  # With dots, the year comes first only on evidence.
        return best
    if faults[best] < faults[second] and (faults[best] == 0 or 4 * faults[best] <= faults[second]):
        notes.append(f"The dates in {where} were read as {best}, the only way in which they are evenly spaced.")
        return best
    index = int(np.argmax(readings[best] != readings[second]))
    one, other = (pd.Timestamp(readings[form][index]) for form in (best, second))
    one_text, other_text = (f"{date.day} {calendar.month_name[date.month]} {date.year}" for date in (one, other))
    raise ValueError(
        f"In {where} at {at(index)}, {cells[index]!r} may be {one_text} or {other_text}. "
        f"Pass --date-format day-first, --date-format month-first, or a format such as '{best}'."
    )


def _count_faults(stamps: np.ndarray) -> float:
    unique = np.unique(stamps)
    clock = infer_clock(unique)
    rises, falls = np.sum(stamps[1:] > stamps[:-1]), np.sum(stamps[1:] < stamps[:-1])
    # Days that are mistaken for years come out as years that all end on some odd day.
    is_odd = clock.unit == "month" and clock.step == 12 and 1 < pd.Timestamp(unique[-1]).day < 30
    return clock.count_faults(unique) + min(rises, falls) + 0.5 * is_odd


def spell_dates(form: str, stamps: np.ndarray, has_hour_24: bool = False, like: str = "", zone: str = "") -> list[str]:
    """`stamps` in the `strftime` format `form`, with as many digits of a second as the cell `like`."""
    clock = _CLOCK.search(like)
    digits = len(clock["fraction"]) - 1 if clock and clock["fraction"] else 6
    # Half of the last written digit, so that cutting the rest off rounds.
    last_digit = 10 ** max(0, 6 - digits) if "%f" in form else 10**6 if "%S" in form else 0
    form = re.sub(r" ?(UTC|GMT)?%z", zone, form)
    stamps = (stamps + np.timedelta64(last_digit // 2, "us")).astype("datetime64[us]")
    ends_day = has_hour_24 & (stamps - stamps.astype("datetime64[D]") < np.timedelta64(1, "s"))
    return [
        date.strftime(
            form.replace("%Y", f"{date.year:04}")
            .replace("%H", "24" if is_end else "%H")
            .replace("%q", str((date.month + 2) // 3))
            .replace("%f", f"{date.microsecond:06}"[:digits].ljust(digits, "0"))
        )
        for date, is_end in zip((stamps - ends_day * _ONE_DAY).tolist(), ends_day, strict=True)
    ]


def _parse_durations(cells: Sequence[str], name: str) -> Times:
    """Hours and minutes, perhaps with seconds; or, with a fraction, minutes and seconds."""
    example = max(cells, key=lambda cell: (cell.count(":"), len(cell)))
    digits = len(re.split(r"[.,]", example + ".")[1])
    units = [60, 1] if digits and example.count(":") == 1 else [3600, 60, 1][: example.count(":") + 1]
    fields = [cell.replace(",", ".").split(":") for cell in cells]
    seconds = np.array([sum(float(part) * size for part, size in zip(row, units, strict=False)) for row in fields])
    period = 86_400 if units[0] == 3600 else 3600
    if seconds.max() >= period:  # elapsed time, which does not wrap around
        return Times(seconds, {name: partial(_spell_durations, units, digits, np.inf)})
    return Times(np.unwrap(seconds, period=period), {name: partial(_spell_durations, units, digits, period)})


def _spell_durations(units: list[int], digits: int, period: float, stamps: np.ndarray) -> list[str]:
    cells = []
    for rest in np.round(stamps, digits) % period:
        parts = []
        for size in units[:-1]:
            parts.append(f"{rest // size:02.0f}")
            rest %= size
        cells.append(":".join([*parts, f"{rest / units[-1]:0{digits + 3 if digits else 2}.{digits}f}"]))
    return cells
