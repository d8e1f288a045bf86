"""From the rows of a file to evenly sampled trajectories: order, duplicates, gaps and missing values."""

from dataclasses import dataclass, field, replace

import numpy as np

from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.outliers import find_outliers, without_outliers
from karc_datamodules.files.recording import listing, places
from karc_datamodules.files.streaming import DiskTrajectory, Frames, blocks, take, window
from karc_datamodules.files.timeline import Clock, Spelling, Timeline, infer_clock, spell_plainly

GAP_ADVICE = (
    "Pass --gaps interpolate to fill in linearly, --gaps split to cut the series there, "
    "or --gaps ignore to take the complete rows as consecutive steps. Each leaves out incomplete rows at either end."
)
_MOST_GROWTH = 10


@dataclass(kw_only=True)
class Series:
    """One series as the file has it.

    Attributes:
        values: `(T, *state)`, with NaN where a value is missing.
        stamps: `(T,)` times, if the file has any.
        spellings: How the file writes them.
        rows: `(T,)` the number of each row in the file, for messages. By default, from 0.
        unit: What the file's rows are called.
        names: The names of the columns of `values`, if it has any.
        sentinels: The numbers that were taken to mean "missing".
    """

    values: Frames
    stamps: np.ndarray | None = None
    spellings: dict[str, Spelling] = field(default_factory=dict)
    rows: np.ndarray | None = None
    unit: str = "frame"
    names: list[str] = field(default_factory=list)
    sentinels: list[float] = field(default_factory=list)

    def at(self, indices: np.ndarray) -> str:
        return places(self.unit, indices if self.rows is None else self.rows[indices])

    def select(self, indices: np.ndarray) -> "Series":
        return replace(
            self,
            values=take(self.values, indices),
            stamps=None if self.stamps is None else self.stamps[indices],
            rows=indices if self.rows is None else self.rows[indices],
        )


Piece = tuple[Frames, Timeline | None]


def regularise(series: Series, options: ReadOptions, notes: list[str]) -> list[Piece]:
    """The evenly sampled, complete pieces of `series`, oldest first. Whatever is changed goes into `notes`."""
    clock, intervals = None, None
    if series.stamps is not None:
        series = _without_duplicates(_sorted(series, notes), options, notes)
        assert series.stamps is not None
        clock = infer_clock(series.stamps)
        intervals = _snapped(clock.intervals(series.stamps), clock, notes)
    series = _apply_outlier_policy(series, options, notes)
    # A file on disk is not read twice: without a policy, its blocks are checked as they are used.
    unchecked = isinstance(series.values, DiskTrajectory) and options.gaps == "error"
    incomplete = np.zeros(0, dtype=int) if unchecked else _incomplete_frames(series.values)
    problems = _describe_timing(series, clock, intervals) + _describe_missing(series, incomplete)
    if not problems:
        return [(series.values, _timeline(series, series.stamps, clock))]
    complete = np.setdiff1d(np.arange(len(series.values)), incomplete, assume_unique=True)
    if not len(complete):
        raise ValueError(f"{' '.join(problems)} No {series.unit} is complete. Choose other data with --variable.")
    ends = _describe_ends(series, complete)
    if options.gaps == "error":
        kept = f"Split and ignore keep {len(complete):,} of {len(series.values):,} {series.unit}s."
        raise ValueError(" ".join([*problems, GAP_ADVICE, *ends, *[kept] * bool(len(incomplete))]))
    if intervals is None:
        intervals = np.ones(len(series.values) - 1)
    notes += problems + ends
    if options.gaps == "split":
        return _split(series, clock, intervals, complete, notes)
    if options.gaps == "interpolate":
        return [_interpolate(series, clock, intervals, complete, notes)]
    notes.append(f"Took the {len(complete):,} complete {series.unit}s as consecutive steps.")
    series = series.select(complete)
    return [(series.values, _timeline(series, series.stamps, clock))]


def check_same_step(pieces: list[Piece]) -> None:
    """Refuse trajectories that are sampled at different rates, since one model has one step."""
    clocks = [timeline.clock for frames, timeline in pieces if timeline is not None and len(frames) > 1]
    for clock in clocks[1:]:
        if abs(clock.step - clocks[0].step) > clock.tolerance * clock.step:
            raise ValueError(
                f"One trajectory is sampled every {clocks[0].describe()} and another every {clock.describe()}. "
                "A model has one time step: resample them, or save them in separate files."
            )


def _timeline(series: Series, stamps: np.ndarray | None, clock: Clock | None) -> Timeline | None:
    return None if stamps is None or clock is None else Timeline(stamps, clock, series.spellings)


def _sorted(series: Series, notes: list[str]) -> Series:
    assert series.stamps is not None
    earlier, later = series.stamps[:-1], series.stamps[1:]
    backwards = np.flatnonzero(later < earlier) + 1
    if not len(backwards):
        return series
    if np.all(later <= earlier):
        notes.append(f"The newest {series.unit} comes first, so the order was reversed.")
    else:
        notes.append(f"Time runs backwards at {series.at(backwards)}, so the {series.unit}s were sorted by time.")
    return series.select(np.argsort(series.stamps, kind="stable"))


def _without_duplicates(series: Series, options: ReadOptions, notes: list[str]) -> Series:
    assert series.stamps is not None
    repeats = np.flatnonzero(series.stamps[1:] == series.stamps[:-1]) + 1
    if not len(repeats):
        return series
    problem = (
        f"An earlier time is repeated at {series.at(repeats)} "
        f"({spell_plainly(series.stamps[repeats[:1]])[0]} is at {series.at(repeats[0] - np.arange(2))})."
    )
    if options.duplicates == "error":
        several = "" if series.unit == "frame" else " If the table holds several series, pass --trajectory-column NAME."
        raise ValueError(
            f"{problem}{several} Pass --duplicates first, last or mean to keep one value for each time, "
            f"which leaves {len(series.stamps) - len(repeats):,} of {len(series.stamps):,} {series.unit}s."
        )
    notes.append(f"{problem} Kept the {options.duplicates} of each.")
    starts = np.setdiff1d(np.arange(len(series.stamps)), repeats, assume_unique=True)
    kept = series.select(np.r_[starts[1:], len(series.stamps)] - 1 if options.duplicates == "last" else starts)
    if options.duplicates != "mean":
        return kept
    if isinstance(series.values, DiskTrajectory):
        raise ValueError(f"{problem} A file that streams from disk takes --duplicates first or last, not mean.")
    with np.errstate(invalid="ignore"):
        counts = np.add.reduceat(~np.isnan(series.values), starts, dtype=float)
        return replace(kept, values=np.add.reduceat(np.nan_to_num(series.values), starts) / counts)


def _apply_outlier_policy(series: Series, options: ReadOptions, notes: list[str]) -> Series:
    if not isinstance(values := series.values, np.ndarray):
        return series
    outliers = find_outliers(values)
    if options.inputs:  # An input may well be one pulse.
        outliers[:, -len(options.inputs) :] = False
    if not outliers.any():
        return series
    rows = np.flatnonzero(outliers.reshape(len(values), -1).any(axis=1))
    columns = listing([repr(series.names[at]) for at in np.flatnonzero(outliers.any(axis=0))]) if series.names else ""
    shown = listing([f"{one:.6g}" for one in values[outliers]], 3)
    found = f"{series.at(rows)}{f' in {columns}' * bool(columns)} ({shown})"
    if options.outliers == "keep":
        notes.append(
            f"Warning: there is an outlier, far from its neighbours, at {found}. It was kept, and can spoil the "
            "forecast; --outliers drop treats it as missing."
        )
        return series
    notes.append(f"Dropped the outlier at {found}" + (", and interpolated there." if options.gaps != "split" else "."))
    kept = np.where(outliers, np.nan, values) if options.gaps == "split" else without_outliers(values, outliers)
    return replace(series, values=kept)


def _snapped(intervals: np.ndarray, clock: Clock, notes: list[str]) -> np.ndarray:
    """`intervals`, with those that are nearly whole numbers of steps made whole."""
    whole = np.maximum(np.round(intervals), 1)
    offsets = np.abs(intervals - whole)
    near = offsets <= clock.tolerance
    if near.all() and (largest := offsets.max(initial=0)) > 0.005:
        notes.append(f"The intervals differ from the step by up to {largest:.1%}, which counts as even sampling.")
    return np.where(near, whole, intervals)


def _incomplete_frames(values: Frames) -> np.ndarray:
    flags = [np.isnan(block).reshape(len(block), -1).any(axis=1) for block in blocks(values)]
    return np.flatnonzero(np.concatenate(flags))


def _describe_timing(series: Series, clock: Clock | None, intervals: np.ndarray | None) -> list[str]:
    if clock is None or intervals is None or series.stamps is None or np.all(intervals == 1):
        return []
    after = np.flatnonzero(intervals != 1) + 1
    first, second = spell_plainly(series.stamps[after[0] - 1 : after[0] + 1])
    where = f"before {series.at(after)} (first from {first} to {second})"
    if np.all(intervals % 1 == 0):
        absent = int(np.sum(intervals - 1))
        return [f"The data comes every {clock.describe()}, with a gap {where}; steps absent: {absent:,}."]
    return [f"The sampling is uneven: it is usually every {clock.describe()}, but not {where}."]


def _describe_missing(series: Series, incomplete: np.ndarray) -> list[str]:
    if not len(incomplete):
        return []
    text = f"Values are missing or infinite at {series.at(incomplete)}"
    if series.names and isinstance(series.values, np.ndarray):
        text += " in " + listing([repr(series.names[i]) for i in np.flatnonzero(np.isnan(series.values).any(axis=0))])
    elif series.values.ndim > 1:
        position = np.argwhere(np.isnan(series.values[int(incomplete[0])]))[0]
        text += f" (first at position {position.tolist()} of the state)"
    return [f"{text}.{describe_sentinels(series.sentinels)}"]


def _describe_ends(series: Series, complete: np.ndarray) -> list[str]:
    """What is lost before the first complete row and after the last."""
    oldest, newest = int(complete[0]), len(series.values) - 1 - int(complete[-1])
    lost = [f"the {end} {count:,}" for end, count in (("oldest", oldest), ("newest", newest)) if count]
    text = (
        f"The complete data runs from {series.at(complete[:1])} to {series.at(complete[-1:])}, which leaves out "
        f"{' and '.join(lost)} of {len(series.values):,} {series.unit}s"
    )
    return [text + ("; a forecast starts where it ends." if newest else ".")] if lost else []


def describe_sentinels(sentinels: list[float]) -> str:
    if not sentinels:
        return ""
    codes = listing([f"{code:.7g}" for code in sentinels])
    return f" {codes} was taken as a code for 'missing'; if it is a real value, pass --missing none."


def _split(
    series: Series, clock: Clock | None, intervals: np.ndarray, complete: np.ndarray, notes: list[str]
) -> list[Piece]:
    breaks = np.flatnonzero((np.diff(complete) != 1) | (intervals[complete[:-1]] != 1))
    spans = list(zip(complete[np.r_[0, breaks + 1]].tolist(), (complete[np.r_[breaks, -1]] + 1).tolist(), strict=True))
    notes.append(f"Split there, into {len(spans):,} piece{'s' if len(spans) > 1 else ''}.")
    return [
        (
            window(series.values, start, stop),
            _timeline(series, None if series.stamps is None else series.stamps[start:stop], clock),
        )
        for start, stop in spans
    ]


def _interpolate(
    series: Series, clock: Clock | None, intervals: np.ndarray, complete: np.ndarray, notes: list[str]
) -> Piece:
    positions = np.r_[0.0, np.cumsum(intervals)]
    positions -= positions[complete[-1]]  # the grid ends on the newest row, which is where a forecast starts
    length = int(-positions[complete[0]] + 1e-9) + 1
    if length > _MOST_GROWTH * len(positions):
        widest = np.argmax(intervals, keepdims=True) + 1
        raise ValueError(
            f"Interpolation would make {length:,} frames out of {len(positions):,}. "
            f"Check the time at {series.at(widest)}, after the widest gap, or pass --gaps split."
        )
    grid = np.arange(1 - length, 1)
    values = _resample(series.values, positions, complete, grid)
    if isinstance(series.values, np.ndarray) and isinstance(values, np.ndarray):
        # A row with one value missing keeps its others.
        table, filled = series.values.reshape(len(positions), -1), values.reshape(length, -1)
        partial = np.delete(table, complete, axis=0)
        for column in np.flatnonzero(~np.isnan(partial).all(axis=0)):
            known = ~np.isnan(table[:, column])
            filled[:, column] = np.interp(grid, positions[known], table[known, column])
        values = filled.reshape(values.shape)
    made = length - np.count_nonzero(np.isin(grid, positions[complete]))
    notes.append(f"Interpolated linearly in {made:,} of {length:,} frames.")
    stamps = None if series.stamps is None or clock is None else clock.advance(series.stamps[complete[-1]], grid)
    return values, _timeline(series, stamps, clock)


def _resample(values: Frames, positions: np.ndarray, complete: np.ndarray, grid: np.ndarray) -> Frames:
    place = np.interp(grid, positions[complete], np.arange(len(complete)))
    rows = complete[np.stack([np.floor(place), np.ceil(place)], axis=1).astype(int)]
    before, after = positions[rows].T
    return take(values, rows, (grid - before) / np.where(after > before, after - before, np.inf))
