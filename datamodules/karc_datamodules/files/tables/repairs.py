"""Evenly spaced rows that do not look it, because of how their times were written or what else was logged."""

import calendar
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from karc_datamodules.files.clock import DAY, as_numbers, distinct, infer_clock, is_dated, usual_distance
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.sampling import Series
from karc_datamodules.files.timeline import Spelling, spell_plainly, typed_times

# One zone for each of the usual rules of daylight saving time.
_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney", "Pacific/Auckland")
_HOUR = DAY / 24


def repaired(series: Series, options: ReadOptions, notes: list[str]) -> Series:
    """`series`, still in the file's order. Each repair goes into `notes`."""
    if series.stamps is None or len(series.stamps) < 8 or not np.ptp(np.diff(series.stamps)):
        return series
    series = _without_events(series, series.stamps, notes)
    if not is_dated(stamps := series.stamps) or series.wall or not np.ptp(stamps):
        return series
    distances, step = as_numbers(np.diff(stamps)), usual_distance(distinct(stamps))
    if step <= _HOUR and np.any(np.abs(distances) > 360 * DAY):
        return _in_one_year(series, stamps, step, notes)
    if step in (1e6, 60e6) and options.duplicates == "error" and set(distances * np.sign(distances.sum())) == {0, step}:
        return _spread(series, stamps, step, notes)
    if step <= _HOUR and np.any(np.abs(np.abs(distances) - _HOUR) == step) | np.any(distances == 0):
        return _across_clock_changes(series, stamps, step, notes)
    return series


def without_padding(series: Series, notes: list[str]) -> Series:
    """`series` without the empty months that only fill up its first and last year."""
    known = ~np.isnan(np.asarray(series.values)).all(axis=1)
    if series.stamps is None or not known.any():
        return series
    times = series.stamps[known]
    within = (series.stamps >= times.min()) & (series.stamps <= times.max())
    if not within.all():
        notes.append(f"Left out the empty months before the first value and after the last: {np.sum(~within):,}.")
    return series.select(np.flatnonzero(within))


def _without_events(series: Series, stamps: np.ndarray, notes: list[str]) -> Series:
    """Rows without values that lie between the steps only log an event."""
    empty = np.isnan(series.values).all(axis=1)
    if not empty.any() or len(full := distinct(stamps[~empty])) < 3:
        return series
    clock = infer_clock(full if 10 * empty.sum() < len(stamps) else distinct(stamps))
    steps = as_numbers(stamps - full[pd.Index(full).get_indexer(stamps, "nearest")]) / clock.step
    is_copy = (np.abs(steps) < 0.5) & (len(full) == np.sum(~empty))
    events = empty & (is_copy | (np.abs(steps - np.round(steps)) > clock.tolerance))
    if events.any() and clock.offset is None:
        notes.append(f"Skipped {series.at(np.flatnonzero(events))}: no values, and between the steps, like events.")
        return series.select(np.flatnonzero(~events))
    return series


def _in_one_year(series: Series, stamps: np.ndarray, step: float, notes: list[str]) -> Series:
    """A typical year takes each month from another year."""
    days = (distances := as_numbers(np.diff(stamps)))[distances != step] / DAY
    years = np.round(days / 365.25)
    if not years.all() or np.abs(days - 365.25 * years).max() > 2 or len(stamps) * step > 366 * DAY:
        return series
    year = pd.Timestamp(stamps[-2]).year
    first = pd.Timestamp(stamps[0]) + pd.DateOffset(year=year - calendar.isleap(year))
    notes.append(f"The months come from different years, as in a typical year, so all were dated {first.year}.")
    return replace(series, stamps=first.to_numpy() + np.arange(len(stamps)) * np.timedelta64(int(step), "us"))


def _spread(series: Series, stamps: np.ndarray, step: float, notes: list[str]) -> Series:
    """A clock of whole seconds or minutes gives one time to several rows, unless those are copies or other series."""
    series = series.select(np.arange(len(stamps))[::-1]) if stamps[0] > stamps[-1] else series
    times, starts, counts = np.unique(np.sort(stamps), return_index=True, return_counts=True)
    if len(times) < 5 or np.ptp(counts[1:-1]) > 1 + 0.1 * (rate := counts[1:-1].mean()) or rate < 1.2:
        return series
    rows = np.asarray(series.values)[starts[1:-1, None] + np.arange(max(2, counts[1:-1].min()))]
    rows = rows[~np.isnan(rows).any((1, 2))]
    if np.all(rows[:, 0] == rows[:, 1]) or np.any(rows.mean(0).var(0) > 0.5 * rows.var((0, 1))):
        return series
    notes.append(f"The clock is coarser than the sampling, so the {rate:.4g} rows with each time were spread evenly.")
    stamps = times[-1] + np.round((np.arange(len(stamps)) - starts[-1]) * step / rate).astype("timedelta64[us]")
    # Text needs more digits now.
    is_text = [isinstance(spell(times[:1]), list) for spell in series.spellings.values()] == [True]
    spellings = dict.fromkeys(series.spellings, spell_plainly) if is_text else series.spellings
    return replace(series, stamps=stamps, spellings=dict(spellings))


def _across_clock_changes(series: Series, stamps: np.ndarray, step: float, notes: list[str]) -> Series:
    """Local times skip an hour in spring, and repeat one in autumn."""
    local = pd.DatetimeIndex(stamps)
    is_summer = ~local.duplicated("first" if stamps[0] < stamps[-1] else "last")
    readings = [local, *(local.tz_localize(zone, is_summer, "NaT") for zone in _ZONES)]
    faults = [len(one) if one.hasnans else np.sum(as_numbers(np.diff(np.sort(one.values))) != step) for one in readings]
    best = readings[np.argmin(faults)]
    if (wall := (times := typed_times(best, "")).wall) is None:
        return series
    notes.append(f"The times skip or repeat an hour at a clock change, so they were read as local, as in {best.tz}.")
    spellings = {name: partial(_on_wall, spelling, wall) for name, spelling in series.spellings.items()}
    return replace(series, stamps=times.stamps, spellings=dict(spellings), wall=wall)


def _on_wall(spelling: Spelling, wall: Spelling, stamps: np.ndarray) -> object:
    return spelling(wall(stamps))
