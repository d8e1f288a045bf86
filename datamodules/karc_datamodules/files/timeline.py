"""The sampling step of a time axis, and its continuation.

Times ("stamps") are float64, or datetime64[us] for dates.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

Spelling = Callable[[np.ndarray], list[str]]

JITTER = 0.05  # of a step; clocks and rounding cause this much in evenly sampled data
_DAY = 86_400e6
_MONTH = 30.436875 * _DAY
_TIME_NAME = re.compile(
    r"(tt?|ts|ds|t[_ -]?(s|ms|secs?|span|vec|star|eval|coordinate)|((elapsed|unix|epoch|utc|local|valid|sim)[_ ]?)?"
    r"(times?|dates?|date[_ /]?time|time[_ ]?stamps?)([_ /-]?(s|ms|us|ns|secs?|seconds|min|h|hours|days|utc|local))?|"
    r"time[_ ]?steps?|steps?|elapsed|epoch|secs?|seconds?|minutes?|hours?|days?|weeks?|months?|years?|yr|"
    r"decimal[_ ]?(date|year)|m?jd|zeit|datum|jahr|temps|année|fecha|tiempo|año|tempo|tijd|tid|"
    r"время|дата|时间|日期|時間|日付)"
    r"\s*([(\[].*[)\]])?",
    re.IGNORECASE,
)


def is_time_name(name: str) -> bool:
    return _TIME_NAME.fullmatch(name.strip()) is not None


def is_dated(stamps: np.ndarray) -> bool:
    return stamps.dtype.kind == "M"


def runs_one_way(numbers: np.ndarray) -> bool:
    """Whether nearly all of the changes in `numbers` have one sign, as in a time column with a few faults."""
    changes = np.diff(numbers[np.isfinite(numbers)])
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    return bool(rises + falls > 0 and min(rises, falls) <= 0.1 * (rises + falls))


@dataclass(frozen=True)
class Clock:
    """A sampling step: of plain numbers, of microseconds, of calendar months or of Mondays to Fridays.

    `day` is the day of the month that monthly dates keep wherever the month is long enough, or 0 if they keep none.
    """

    unit: Literal["number", "microsecond", "month", "month end", "weekday"]
    step: float
    tolerance: float = JITTER
    day: int = 0

    def intervals(self, stamps: np.ndarray) -> np.ndarray:
        """The `(T - 1,)` distances between sorted `stamps`, in steps."""
        if self.unit == "weekday":
            days = stamps.astype("datetime64[D]")
            return np.busday_count(days[:-1], days[1:]).astype(float)
        distances = np.diff(stamps).astype(float)
        if not self.unit.startswith("month"):
            return distances / self.step
        months = distances / _MONTH
        return np.where(_is_whole_months(distances), np.round(months), months) / self.step

    def advance(self, stamp: np.generic, steps: np.ndarray) -> np.ndarray:
        """The times that lie whole numbers of `steps` from `stamp`."""
        if self.unit == "number":
            return np.asarray(stamp + steps * self.step)
        if self.unit == "microsecond":
            return np.asarray(stamp + np.round(steps * self.step).astype("timedelta64[us]"))
        day = stamp.astype("datetime64[D]")
        if self.unit == "weekday":
            days = np.busday_offset(day, steps)
        else:
            month = day.astype("datetime64[M]")
            months = month + steps * int(self.step)
            days = (months + 1).astype("datetime64[D]") - 1
            if self.unit == "month":
                into = np.timedelta64(self.day - 1, "D") if self.day else day - month
                days = np.minimum(days, months.astype("datetime64[D]") + into)
        return np.asarray(days + (stamp - day))  # type: ignore[operator]

    def describe(self) -> str:
        if self.unit == "number":
            return f"{self.step:.6g}"
        if self.unit == "weekday":
            return "weekday"
        units = [("day", _DAY), ("hour", 3600e6), ("minute", 60e6)]
        if self.unit != "microsecond":
            units = [("year", 12), ("month", 1)]
        name, size = next((unit for unit in units if self.step % unit[1] == 0), ("second", 1e6))
        return name if self.step == size else f"{self.step / size:.6g} {name}s"


def infer_clock(stamps: np.ndarray) -> Clock:
    """The usual step of strictly increasing `stamps`."""
    if len(stamps) < 2:
        return Clock("microsecond", _DAY) if is_dated(stamps) else Clock("number", 1.0)
    distances = np.diff(stamps).astype(float)
    usual = float(np.quantile(distances, 0.5, method="lower"))
    if is_dated(stamps) and (clock := _calendar_clock(stamps, distances, usual)):
        return clock
    tolerance = JITTER
    gaps = np.r_[-1, np.flatnonzero(distances > 1.6 * usual), len(distances)]
    longest = int(np.argmax(np.diff(gaps)))
    if _is_rounded_line(unbroken := distances[gaps[longest] + 1 : gaps[longest + 1]]):
        step = float(unbroken.mean())
        tolerance = max(JITTER, 1.001 * np.ptp(unbroken) / step)
    else:
        regular = distances[np.abs(distances - usual) <= 2 * JITTER * usual]
        step = float(regular.mean())
        if is_dated(stamps) and np.mean(regular == usual) > 0.9:  # the rest is daylight saving time
            step = usual
    return Clock("microsecond" if is_dated(stamps) else "number", float(f"{step:.12g}"), tolerance)


def _calendar_clock(stamps: np.ndarray, distances: np.ndarray, usual: float) -> Clock | None:
    days = stamps.astype("datetime64[D]")
    if _is_whole_months(np.asarray(usual)):
        months = days.astype("datetime64[M]")
        is_end, day = (days + 1).astype("datetime64[M]") != months, (days - months).astype(int) + 1
        same_day = bool(np.all(is_end | (day == day.max())))
        # Every 28 or 30 days exactly is not monthly.
        if same_day or np.any(distances % usual != 0):
            unit: Literal["month", "month end"] = "month end" if is_end.all() else "month"
            return Clock(unit, round(usual / _MONTH), day=int(day.max()) if same_day and unit == "month" else 0)
    if abs(usual - _DAY) < JITTER * _DAY and np.all(np.is_busday(days)) and np.sum(distances > 2.5 * _DAY) >= 2:
        return Clock("weekday", 1)
    return None


def _is_whole_months(microseconds: np.ndarray) -> np.ndarray:
    months = np.round(microseconds / _MONTH)
    return (months >= 1) & (np.abs(microseconds - months * _MONTH) <= 4 * _DAY)


def _is_rounded_line(distances: np.ndarray) -> bool:
    """Whether these are the intervals of even times that were written with few digits, as in 0, 0.03, 0.05, 0.08."""
    spread = np.ptp(distances)
    if len(distances) < 8 or spread > 0.501 * distances.min():
        return False
    return bool(np.ptp(np.cumsum(distances - distances.mean())) <= 1.5 * spread)


def spell_plainly(stamps: np.ndarray) -> list[str]:
    """ISO dates, or numbers without the noise of floating-point sums."""
    if is_dated(stamps):
        return list(pd.DatetimeIndex(stamps).astype(str))
    step = np.abs(np.diff(stamps)).min(initial=1.0) or 1.0
    digits = 8 - math.floor(math.log10(step))
    return [f"{round(float(stamp), digits) + 0.0:.15g}" if abs(stamp) < 1e15 else f"{stamp:.0f}" for stamp in stamps]


@dataclass(frozen=True)
class Timeline:
    """The times of one trajectory.

    Attributes:
        stamps: `(T,)` float64 or datetime64.
        clock: The step between them.
        spellings: For each of the file's time columns, what writes times as that column does.
    """

    stamps: np.ndarray
    clock: Clock
    spellings: dict[str, Spelling]

    def future(self, steps: int) -> np.ndarray:
        """The `(steps,)` times after the last frame."""
        if is_dated(self.stamps):
            days = {"microsecond": 1 / _DAY, "weekday": 1.4}.get(self.clock.unit, 30.44) * self.clock.step * steps
            if days > (np.datetime64("9999-12-01") - self.stamps[-1]) / np.timedelta64(1, "D"):
                raise ValueError(f"{steps:,} steps would pass the year 9999. Lower --steps.")
        return self.clock.advance(self.stamps[-1], np.arange(1, steps + 1))

    def spell(self, stamps: np.ndarray) -> dict[str, list[str]]:
        """The cells of each time column for `stamps`."""
        return {name: spelling(stamps) for name, spelling in self.spellings.items()}

    def describe(self) -> str:
        first, last = spell_plainly(self.stamps[[0, -1]])
        return f"every {self.clock.describe()} from {first} to {last}"
