"""The sampling step of a time axis: how it is found, and how it goes on.

Times ("stamps") are numbers, or datetime64 or timedelta64 in microseconds or nanoseconds.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas import offsets

JITTER = 0.05  # of a step; clocks and rounding cause this much in evenly sampled data
DAY = 86_400e6
_MONTH = 30.436875 * DAY
_MONDAY = np.datetime64("1970-01-05")
_BY_CHANCE = 0.005
_MOST_TICKS = 10**7


def is_dated(stamps: np.ndarray) -> bool:
    return stamps.dtype.kind == "M"


def as_numbers(spans: Any) -> np.ndarray:
    """Differences of stamps as floats; durations in microseconds."""
    return spans / np.timedelta64(1, "us") if spans.dtype.kind == "m" else spans.astype(float)


def distinct(stamps: np.ndarray) -> np.ndarray:
    return np.unique(stamps, return_counts=True)[0]  # The counts make NumPy sort, which is far faster than its hashing.


def usual_distance(stamps: np.ndarray) -> float:
    return float(np.quantile(as_numbers(np.diff(stamps)), 0.5, method="lower"))


@dataclass(frozen=True)
class Clock:
    """A sampling step. A "week" or a "calendar" step is the usual one, in microseconds, of an uneven pattern."""

    unit: Literal["number", "microsecond", "month", "week", "calendar"]
    step: float
    tolerance: float = JITTER  # the share of a step by which an interval may be off
    offset: Any = None  # the pandas frequency that "month" and "calendar" steps follow
    week: tuple[int, ...] = ()  # the times of a "week" that have a row, in microseconds since Monday's midnight

    def advance(self, stamp: Any, steps: np.ndarray) -> np.ndarray:
        """The times that lie whole numbers of `steps` from `stamp`."""
        if self.offset is not None:
            back = int(steps.min(initial=0))
            first = pd.Timestamp(stamp) + back * self.offset if back else pd.Timestamp(stamp)
            ticks = pd.date_range(first, periods=steps.max(initial=0) - back + 1, freq=self.offset, unit=first.unit)
            return ticks.to_numpy()[steps - back]
        spans = steps * self.step
        if self.week:
            week, now = np.array(self.week), as_numbers(stamp - _MONDAY) % (7 * DAY)
            weeks, slots = np.divmod((slot := np.abs(week - now).argmin()) + steps, len(week))
            spans = weeks * 7 * DAY + week[slots] - week[slot]
        if stamp.dtype.kind == "f":
            return np.asarray(stamp + spans)
        unit = (stamp - stamp).dtype
        return np.asarray(stamp + np.round(spans / as_numbers(np.ones((), unit))).astype(unit))

    def positions(self, stamps: np.ndarray, origin: Any) -> np.ndarray:
        """How many steps after `origin` the sorted `stamps` lie."""
        if self.unit in ("number", "microsecond"):
            return as_numbers(stamps - origin) / self.step
        count = len(stamps)
        while (ticks := self.advance(origin, np.arange(count)))[-1] < stamps[-1]:
            count *= 2
        return np.interp(as_numbers(stamps - origin), as_numbers(ticks - origin), np.arange(count))

    def intervals(self, stamps: np.ndarray) -> np.ndarray:
        """The `(T - 1,)` distances between sorted `stamps`, in steps."""
        if self.unit in ("week", "calendar"):
            return np.diff(self.positions(stamps, stamps[0]))
        distances = as_numbers(np.diff(stamps))
        return (_in_months(distances) if self.unit == "month" else distances) / self.step

    def count_faults(self, stamps: np.ndarray) -> int:
        """How many of the intervals between sorted `stamps` are not one step."""
        return int(np.count_nonzero(np.abs(self.intervals(stamps) - 1) > self.tolerance))

    def describe(self) -> str:
        if self.unit == "number":
            return f"{self.step:.6g}"
        if isinstance(self.offset, offsets.BDay) or [slot // DAY for slot in self.week[:6]] == [0, 1, 2, 3, 4]:
            return "weekday"
        if self.unit == "calendar":
            return f"step of the frequency {self.offset.freqstr}"
        units = [("year", 12.0), ("month", 1)] if self.offset else [("day", DAY), ("hour", 3600e6), ("minute", 60e6)]
        name, size = next((unit for unit in units if self.step % unit[1] == 0), ("second", 1e6))
        text = name if self.step == size else f"{self.step / size:.6g} {name}s"
        return text + " at set times of the week" * bool(self.week)


def infer_clock(stamps: np.ndarray, frequency: Any = None) -> Clock:
    """The step of strictly increasing `stamps`: their pandas `frequency`, or else that with the fewest gaps."""
    if len(stamps) < 2:
        return Clock("microsecond", DAY) if stamps.dtype.kind in "Mm" else Clock("number", 1.0)
    distances, usual = as_numbers(np.diff(stamps)), usual_distance(stamps)
    if is_dated(stamps) and not isinstance(frequency, offsets.Tick | offsets.Day | None):
        return _of_offset(frequency, usual)
    even = _even_clock(distances, usual, "microsecond" if stamps.dtype.kind in "Mm" else "number")
    if not is_dated(stamps) or frequency is not None:
        return even
    if usual > 12 * DAY and np.ptp(distances):
        dates = pd.DatetimeIndex(stamps)
        for offset in _month_offsets(dates, round(usual / _MONTH)):
            if all(map(offset.is_on_offset, dates)) and not np.any(distances % DAY):
                return _of_offset(offset, usual)
    months = float(_in_months(np.asarray(usual)))
    day, is_last = pd.DatetimeIndex(stamps[-400:]).day, pd.DatetimeIndex(stamps[-400:]).is_month_end
    same_day = np.all(is_last | (day == day.max()))
    if months % 1 == 0 and (same_day or np.any(distances % usual)):  # every 28 or 30 days exactly is not monthly
        day = 31 if is_last.all() else day.max() if same_day else day[-1]
        return Clock("month", months, offset=pd.DateOffset(months=int(months), day=int(day)))
    if not (faults := replace(even, tolerance=JITTER).count_faults(stamps)):
        return even
    clocks = list(_weekly_clock(stamps, usual))
    if len(stamps) > 2 and (name := pd.infer_freq(pd.DatetimeIndex(stamps))):
        clocks.append(_of_offset(pd.tseries.frequencies.to_offset(name), usual))
    best = min(clocks, key=lambda clock: clock.count_faults(stamps), default=even)
    return best if best.count_faults(stamps) < faults else even


def _even_clock(distances: np.ndarray, usual: float, unit: Literal["number", "microsecond"]) -> Clock:
    gaps = np.r_[-1, np.flatnonzero(distances > 1.6 * usual), len(distances)]
    longest = int(np.argmax(np.diff(gaps)))
    unbroken = distances[gaps[longest] + 1 : gaps[longest + 1]]
    if 4 * len(unbroken) > min(len(distances), 100) and _is_rounded_line(unbroken):
        step = float(unbroken.mean())
        return Clock(unit, float(f"{step:.12g}"), max(JITTER, 1.001 * np.ptp(unbroken) / step))
    regular = distances[np.abs(distances - usual) <= 2 * JITTER * usual]
    is_exact = unit != "number" and np.mean(regular == usual) > 0.9  # the rest is daylight saving time
    return Clock(unit, float(f"{usual if is_exact or 2 * len(regular) < len(distances) else regular.mean():.12g}"))


def _is_rounded_line(distances: np.ndarray) -> bool:
    """Whether these are the intervals of even times that were written with few digits, as in 0, 0.03, 0.05, 0.08."""
    spread = np.ptp(distances)
    if len(distances) < 8 or spread > 0.501 * distances.min():
        return False
    return bool(np.ptp(np.cumsum(distances - distances.mean())) <= 1.5 * spread)


def _in_months(microseconds: np.ndarray) -> np.ndarray:
    """Whole numbers where they are within the five days by which months and their working days differ."""
    months = np.round(microseconds / _MONTH)
    return np.where((months >= 1) & (np.abs(microseconds - months * _MONTH) <= 5 * DAY), months, microseconds / _MONTH)


def _month_offsets(dates: pd.DatetimeIndex, months: int) -> list[Any]:
    """The frequencies, other than one day of each month, that `dates` about so many `months` apart may follow."""
    if not np.diff(dates.to_numpy("datetime64[M]")).all():
        return [offsets.SemiMonthBegin(), offsets.SemiMonthEnd()]
    if len(set(dates.day)) == 1 or dates.is_month_end.all() or not months:
        return []
    weekday, week = dates[0].weekday(), min((dates[0].day - 1) // 7, 3)
    on_weekday = [offsets.WeekOfMonth(months, False, week, weekday), offsets.LastWeekOfMonth(months, False, weekday)]
    return [offsets.BMonthEnd(months), offsets.BMonthBegin(months), *on_weekday]


def _of_offset(offset: Any, usual: float) -> Clock:
    if isinstance(offset, offsets.Week):
        return Clock("microsecond", usual)
    months = round(usual / _MONTH)
    is_monthly = months and abs(usual - months * _MONTH) <= 5 * DAY and not isinstance(offset, offsets.BDay)
    return Clock("month", months, 0.3, offset) if is_monthly else Clock("calendar", usual, offset=offset)


def _weekly_clock(stamps: np.ndarray, usual: float) -> Iterator[Clock]:
    """Opening hours or working days, if some times of the week go without a row more often than holes would explain."""
    since = as_numbers(stamps - _MONDAY).astype(np.int64)
    grain = int(DAY // max(1, round(DAY / max(usual, 1))))
    off = (since - since[-1] + grain // 2) % grain - grain // 2
    if grain == DAY or np.abs(off).max() < JITTER * grain:  # A logger jitters, and a daily reading may wander.
        since -= off
    tick = int(np.gcd.reduce(np.diff(since), initial=int(DAY)))
    if max(float(np.ptp(since)), 7 * DAY) > tick * min(_MOST_TICKS, 1000 * len(since)):
        return
    per_day, slots = int(DAY) // tick, np.arange(7 * int(DAY) // tick)
    chances = np.bincount(np.arange(since[0] // tick, since[-1] // tick + 1) % len(slots), minlength=len(slots))
    rows, is_open = np.bincount(since // tick % len(slots), minlength=len(slots)), np.ones(len(slots), bool)
    for groups, by_day in ((slots % per_day, False), (slots // per_day, True), (slots, False)):
        seen, tried = np.bincount(groups, rows), np.bincount(groups, chances * is_open)
        repeats = tried / np.bincount(groups, is_open) if by_day else tried
        closed = (seen == 0) & (repeats >= 2)
        absent = (tried[~closed].sum() - seen.sum() + 0.5) / (tried[~closed].sum() + 1)
        expected = np.sum(absent ** repeats[repeats >= 2])
        if expected < closed.sum() and (expected / closed.sum()) ** closed.sum() < _BY_CHANCE:
            is_open &= ~closed[groups]
    if not is_open.all():
        yield Clock("week", usual, week=tuple((slots[is_open] * tick + since[-1] % tick).tolist()))
