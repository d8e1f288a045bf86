"""The times of a trajectory, for files and tables in memory alike: their zone, their spelling and their future."""

import contextlib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from karc_datamodules.files.clock import DAY, Clock, as_numbers, distinct, is_dated, usual_distance

Spelling = Callable[[np.ndarray], Any]
"""Gives times as a column has them: a list of text, or a pandas index of the column's type."""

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


def runs_one_way(numbers: np.ndarray) -> bool:
    """Whether nearly all of the changes in `numbers` have one sign, as in a time column with a few faults."""
    changes = np.diff(numbers[np.isfinite(numbers)])
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    return bool(rises + falls > 0 and min(rises, falls) <= 0.1 * (rises + falls))


def spell_plainly(stamps: np.ndarray) -> list[str]:
    """ISO dates, or numbers without the noise of floating-point sums."""
    if stamps.dtype.kind != "f":
        return list(pd.Index(stamps).astype(str))
    step = np.abs(np.diff(stamps)).min(initial=1.0) or 1.0
    digits = 8 - math.floor(math.log10(step))
    return [f"{round(float(stamp), digits) + 0.0:.15g}" if abs(stamp) < 1e15 else f"{stamp:.0f}" for stamp in stamps]


@dataclass
class Times:
    """A column of times. Dates in a zone are on the wall clock if the rows keep to it, else in the newest offset."""

    stamps: np.ndarray
    spellings: dict[str, Spelling]  # for each of the table's time columns
    wall: Spelling | None = field(default=None, kw_only=True)  # turns stamps into local times, where the two can differ
    frequency: Any = field(default=None, kw_only=True)  # the pandas frequency that the column declares


@dataclass
class Timeline(Times):
    """The even times of one trajectory, and the `clock` that continues them."""

    clock: Clock

    def future(self, steps: int) -> np.ndarray:
        """The `(steps,)` times after the last frame."""
        if is_dated(self.stamps):
            step = 30.44 * DAY * self.clock.step if self.clock.unit == "month" else self.clock.step
            step = 7 * DAY / len(self.clock.week) if self.clock.week else step
            if step * steps > as_numbers(np.datetime64("9999-12-01") - self.stamps[-1].astype("datetime64[us]")):
                raise ValueError(f"{steps:,} steps would pass the year 9999. Lower --steps.")
        return self.clock.advance(self.stamps[-1], np.arange(1, steps + 1))

    def spell(self, stamps: np.ndarray) -> dict[str, list[str]]:
        """The cells of each time column for `stamps`, as text."""
        return {name: list(pd.Index(spelling(stamps)).astype(str)) for name, spelling in self.spellings.items()}

    def describe(self) -> str:
        ends = self.stamps[[0, -1]]
        first, last = spell_plainly(self.wall(ends) if self.wall else ends)
        return f"every {self.clock.describe()} from {first} to {last}"


def keeps_wall_clock(local: np.ndarray, utc: np.ndarray) -> bool:
    """Whether rows keep their local time of day when the offset changes, as daily rows do and hourly ones do not."""
    if len(times := distinct(utc)) < 2 or len(distinct(local)) < len(times):
        return False
    usual = usual_distance(times)
    own, other = (np.unique(one - one.astype("datetime64[D]"), return_counts=True)[1] for one in (local, utc))
    if usual < DAY / 2 + DAY / 24 and (not np.ptp(np.diff(times)) or len(own) * usual >= DAY):
        return 2 * len(own) <= len(other)
    return bool(own @ own >= other @ other)


def typed_times(index: pd.Index, name: str) -> Times:
    """Those of pandas' dates, periods or durations, which are continued in the same type."""
    if isinstance(index, pd.PeriodIndex):
        return Times(_plain(index.to_timestamp()), {name: partial(pd.PeriodIndex, freq=index.freq)})
    frequency = index.freq if index.freq is not None and index.freq.n > 0 else None
    if getattr(index, "tz", None) is None:
        return Times(_plain(index), {name: partial(_like, index[:0], frequency, None)}, frequency=frequency)
    local, utc = _plain(index.tz_localize(None)), _plain(index.tz_convert(None))
    days = local.astype("datetime64[D]").astype(local.dtype)
    stamps = np.where(_like(index[:0], None, None, days) == index, days, local)  # A day may start at 01:00.
    is_elapsed = isinstance(frequency, pd.offsets.Tick) and not isinstance(frequency, pd.offsets.Day)
    if is_elapsed or (frequency is None and not keeps_wall_clock(stamps, utc)):
        spelling = partial(_like, index[:0], frequency, offset := (local - utc)[utc.argmax()])
        return Times(utc + offset, {name: spelling}, wall=partial(_local, spelling), frequency=frequency)
    return Times(stamps, {name: partial(_like, index[:0], frequency, None)}, frequency=frequency)


def _plain(index: pd.Index) -> np.ndarray:
    """In microseconds, which reach any year, unless that would lose digits."""
    return (index if index.unit == "ns" and np.any(index.asi8 % 1000) else index.as_unit("us")).to_numpy()


def _like(kind: pd.Index, frequency: Any, offset: Any, stamps: np.ndarray) -> pd.Index:
    """`stamps`, which are `offset` from UTC or else on the wall clock, as that `kind` of index."""
    index = pd.Index(stamps if offset is None else stamps - offset)
    if (zone := getattr(kind, "tz", None)) is not None:
        first = np.ones(len(index), bool)
        index = index.tz_localize(zone if offset is None else "UTC", first, "shift_forward").tz_convert(zone)
    with contextlib.suppress(ValueError):  # The times may have outgrown the unit, or left the frequency.
        index = pd.Index(index.array.as_unit(kind.unit, round_ok=False))
        index.freq = frequency
    return index


def _local(spelling: Spelling, stamps: np.ndarray) -> np.ndarray:
    return spelling(stamps).tz_localize(None).to_numpy(stamps.dtype)
