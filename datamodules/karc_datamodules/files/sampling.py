"""From the rows of a file to evenly sampled trajectories: order, duplicates, gaps and missing values."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from karc_datamodules.files.angles import Angles
from karc_datamodules.files.clock import DAY, Clock, infer_clock
from karc_datamodules.files.filling import filled, resampled
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.outliers import find_outliers, without_outliers
from karc_datamodules.files.recording import Recording, listing, places
from karc_datamodules.files.streaming import DiskTrajectory, Frames, incomplete_frames, take, window
from karc_datamodules.files.timeline import Spelling, Timeline, Times, spell_plainly

GAP_ADVICE = (
    "Pass --gaps interpolate to fill in linearly, --gaps split to cut the series there, "
    "or --gaps ignore to take the complete rows as consecutive steps. Each leaves out incomplete rows at either end."
)
_FILL_ADVICE = "Pass --gaps fill to estimate what is missing, or choose other data with --variable."
_MOST_GROWTH = 10
_FEW_ROWS = 12


@dataclass(kw_only=True)
class Series(Times):
    """One series as the file has it; or, after `regularise`, an even and complete piece of one."""

    values: Frames  # (T, *state), with NaN where a value is missing
    stamps: Any = None  # if the file has no times
    spellings: dict[str, Spelling] = field(default_factory=dict)
    rows: np.ndarray | None = None  # the number of each row in the file, for messages; by default from 0
    unit: str = "frame"  # what the file's rows are called
    names: list[str] = field(default_factory=list)  # of the columns of `values`, if it has any
    sentinels: list[float] = field(default_factory=list)  # the numbers that were taken to mean "missing"
    label: str | None = None  # its name, if there are independent series
    clock: Clock | None = None  # the step of a piece that has times
    observed: np.ndarray | None = None  # this and `inputs` are as for `Recording`
    inputs: np.ndarray | None = None

    def at(self, indices: np.ndarray) -> str:
        return places(self.unit, indices if self.rows is None else self.rows[indices])

    def timeline(self) -> Timeline | None:
        return Timeline(self.stamps, self.spellings, self.clock, wall=self.wall) if self.clock else None

    def select(self, indices: np.ndarray) -> "Series":
        return replace(
            self,
            values=take(self.values, indices),
            stamps=None if self.stamps is None else self.stamps[indices],
            rows=indices if self.rows is None else self.rows[indices],
        )


def regularise(series: Series, options: ReadOptions, notes: list[str], shared: Clock | None = None) -> list[Series]:
    """The evenly sampled, complete pieces of `series`, oldest first. Whatever is changed goes into `notes`.

    A series that has no even step of its own is filled in at the `shared` one, if there is one.
    """
    clock, intervals = None, np.broadcast_to(1.0, len(series.values) - 1)
    angles = Angles(series.values, series.names, options.angles)
    if series.stamps is not None:
        series = _without_duplicates(_sorted(series, notes), angles, options, notes)
        clock = infer_clock(series.stamps, series.frequency)
        clock = shared if shared and 4 * clock.count_faults(series.stamps) > len(series.stamps) else clock
        intervals, series = _snapped(clock.intervals(series.stamps), clock, notes), replace(series, clock=clock)
    series = _apply_outlier_policy(series, angles, options, notes)
    # A file on disk is not read twice: without a policy, its blocks are checked as they are used.
    unchecked = isinstance(series.values, DiskTrajectory) and options.gaps in ("error", "fill")
    incomplete = np.zeros(0, dtype=int) if unchecked else incomplete_frames(series.values)
    problems = _describe_timing(series, intervals) + describe_missing(series, incomplete)
    if options.gaps == "split" and clock and clock.week and clock.step < DAY:  # Each closing time is a cut.
        intervals = replace(clock, unit="microsecond").intervals(series.stamps)
    elif not problems:
        return [series]
    if options.gaps == "fill" and not unchecked:
        notes += problems
        return _fill(series, intervals, angles, notes)
    complete = np.setdiff1d(np.arange(len(series.values)), incomplete, assume_unique=True)
    if not len(complete):
        raise ValueError(f"{' '.join(problems)} No {series.unit} is complete. {_FILL_ADVICE}")
    ends = _describe_ends(series, complete)
    if options.gaps == "error":
        kept = f"Split and ignore keep {len(complete):,} of {len(series.values):,} {series.unit}s."
        advice = GAP_ADVICE if 2 * len(complete) >= len(series.values) else _FILL_ADVICE
        raise ValueError(" ".join([*problems, advice, *ends, *[kept] * bool(len(incomplete))]))
    notes += problems + ends
    if options.gaps == "split":
        return _split(series, intervals, complete, notes)
    if options.gaps != "ignore":
        return [_interpolate(series, intervals, complete, angles, notes)]
    notes.append(f"Took the {len(complete):,} complete {series.unit}s as consecutive steps.")
    return [series.select(complete)]


def regularise_driven(series: Series, options: ReadOptions, notes: list[str], shared: Clock | None) -> list[Series]:
    """The pieces of the state, each with its inputs. The last columns of `series` are the inputs."""
    order = np.arange(len(series.values)) if series.stamps is None else np.argsort(series.stamps, kind="stable")
    count, values = len(options.inputs), np.asarray(series.values)[order]
    has_state, has_inputs = (~np.isnan(part).all(axis=1) for part in (values[:, :-count], values[:, -count:]))
    if not has_state.any():
        raise ValueError("A series has inputs and no state in any row. Give it some past, or leave it out.")
    end = int(np.flatnonzero(has_state)[-1]) + 1
    pieces = regularise(series.select(np.sort(order[:end])), options, notes, shared)
    for piece in pieces:
        piece.values, piece.inputs = np.split(piece.values, [-count], axis=1)
        piece.observed = None if piece.observed is None else piece.observed[:, :-count]
    own, ahead = pieces[-1], order[end : np.flatnonzero(has_inputs | has_state)[-1] + 1]
    if len(ahead):
        # From the last complete row on, so that a gap before the future is found like one within it.
        last = end - 1 if options.gaps == "fill" else np.flatnonzero(~np.isnan(values[:end]).any(axis=1))[-1]
        given = np.r_[np.asarray(own.inputs)[-1:], values[last + 1 : end + len(ahead), -count:]]
        future = replace(series.select(order[last : end + len(ahead)]), values=given, names=series.names[-count:])
        policy = "interpolate" if options.gaps == "interpolate" else "error"
        (known,) = regularise(future, replace(options, gaps=policy), notes)
        if own.clock and options.gaps != "ignore" and own.clock.count_faults(known.stamps):
            raise ValueError(
                f"The inputs at {series.at(ahead)} do not follow the state every {own.clock.describe()}. "
                "Give a row for each step of the future."
            )
        own.inputs = np.r_[own.inputs, known.values[1:]]
    return pieces


def record(path: Path, pieces: list[Series], options: ReadOptions, notes: list[str], **fields: Any) -> Recording:
    """With further `fields`. Pieces that are sampled at different rates are refused, since one model has one step."""
    clocks = [piece.clock for piece in pieces if piece.clock and len(piece.values) > 1]
    for clock in clocks[1:]:
        if abs(clock.step - clocks[0].step) > clock.tolerance * clock.step:
            raise ValueError(
                f"One trajectory is sampled every {clocks[0].describe()} and another every {clock.describe()}. "
                "A model has one time step: resample them, or save them in separate files."
            )
    return Recording(
        path=path,
        trajectories=[piece.values for piece in pieces],
        timelines=[piece.timeline() for piece in pieces],
        observed=[piece.observed for piece in pieces],
        inputs=[piece.inputs for piece in pieces if piece.inputs is not None],
        labels=[piece.label for piece in pieces if piece.label is not None],
        angles=options.angles,
        notes=notes,
        **fields,
    )


def _sorted(series: Series, notes: list[str]) -> Series:
    earlier, later = series.stamps[:-1], series.stamps[1:]
    backwards = np.flatnonzero(later < earlier) + 1
    if not len(backwards):
        return series
    if np.all(later <= earlier):
        notes.append(f"The newest {series.unit} comes first, so the order was reversed.")
    else:
        notes.append(f"Time runs backwards at {series.at(backwards)}, so the {series.unit}s were sorted by time.")
    return series.select(np.argsort(series.stamps, kind="stable"))


def _without_duplicates(series: Series, angles: Angles, options: ReadOptions, notes: list[str]) -> Series:
    repeats = np.flatnonzero(series.stamps[1:] == series.stamps[:-1]) + 1
    if not len(repeats):
        return series
    problem = (
        f"An earlier time is repeated at {series.at(repeats)} "
        f"({spell_plainly(series.stamps[repeats[:1]])[0]} is at {series.at(repeats[0] - np.arange(2))})."
    )
    if options.duplicates == "error":
        several = "" if series.unit == "frame" else " If the table holds several series, pass --trajectory-column NAME."
        left = len(series.stamps) - len(repeats)
        advice = (
            f"Pass --duplicates first, last or mean to keep one value for each time, which leaves {left:,} of "
            f"{len(series.stamps):,} {series.unit}s."
        )
        if left <= len(repeats) and np.any(series.values[int(repeats[0])] != series.values[int(repeats[0]) - 1]):
            advice = (
                "If the clock is coarser than the sampling, or part of the time is in another column, pass --time none "
                f"to take the {series.unit}s as consecutive steps. There are only {left:,} different times."
            )
        raise ValueError(f"{problem}{several} {advice}")
    notes.append(f"{problem} Kept the {options.duplicates} of each.")
    starts = np.setdiff1d(np.arange(len(series.stamps)), repeats, assume_unique=True)
    kept = series.select(np.r_[starts[1:], len(series.stamps)] - 1 if options.duplicates == "last" else starts)
    if options.duplicates != "mean":
        return kept
    if isinstance(series.values, DiskTrajectory):
        raise ValueError(f"{problem} A file that streams from disk takes --duplicates first or last, not mean.")
    with np.errstate(invalid="ignore"):
        wide = angles.opened(series.values)
        counts = np.add.reduceat(~np.isnan(wide), starts, dtype=float)
        return replace(kept, values=angles.closed(np.add.reduceat(np.nan_to_num(wide), starts) / counts))


def _apply_outlier_policy(series: Series, angles: Angles, options: ReadOptions, notes: list[str]) -> Series:
    if not isinstance(values := series.values, np.ndarray):
        return series
    outliers = angles.closed(find_outliers(angles.opened(values)))
    if options.inputs:  # An input may well be one pulse.
        outliers = outliers & (np.arange(values.shape[1]) < values.shape[1] - len(options.inputs))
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
    if options.gaps in ("split", "fill"):
        return replace(series, values=np.where(outliers, np.nan, values))
    return replace(series, values=angles.closed(without_outliers(angles.opened(values), angles.opened(outliers))))


def _snapped(intervals: np.ndarray, clock: Clock, notes: list[str]) -> np.ndarray:
    """`intervals`, with those that are nearly whole numbers of steps made whole."""
    whole = np.maximum(np.round(intervals), 1)
    offsets = np.abs(intervals - whole)
    near = offsets <= clock.tolerance
    if near.all() and (largest := offsets.max(initial=0)) > 0.005:
        notes.append(f"The intervals differ from the step by up to {largest:.1%}, which counts as even sampling.")
    return np.where(near, whole, intervals)


def _describe_timing(series: Series, intervals: np.ndarray) -> list[str]:
    if (clock := series.clock) is None or series.stamps is None or np.all(intervals == 1):
        return []
    after = np.flatnonzero(intervals != 1) + 1
    first, second = spell_plainly(series.stamps[after[0] - 1 : after[0] + 1])
    where = f"before {series.at(after)} (first from {first} to {second})"
    if np.all(intervals % 1 == 0):
        absent = int(np.sum(intervals - 1))
        return [f"The data comes every {clock.describe()}, with a gap {where}; steps absent: {absent:,}."]
    return [f"The sampling is uneven: it is usually every {clock.describe()}, but not {where}."]


def describe_missing(series: Series, incomplete: np.ndarray) -> list[str]:
    if not len(incomplete):
        return []
    text = f"Values are missing or infinite at {series.at(incomplete)}"
    if series.names and isinstance(series.values, np.ndarray):
        text += " in " + listing([repr(series.names[i]) for i in np.flatnonzero(np.isnan(series.values).any(axis=0))])
    elif series.values.ndim > 1:
        position = np.argwhere(np.isnan(series.values[int(incomplete[0])]))[0]
        text += f" (first at position {position.tolist()} of the state)"
    if codes := listing([f"{code:.7g}" for code in series.sentinels]):
        text += f". {codes} was taken as a code for 'missing'; if it is a real value, pass --missing none"
    return [f"{text}."]


def _describe_ends(series: Series, complete: np.ndarray) -> list[str]:
    """What is lost before the first complete row and after the last."""
    oldest, newest = int(complete[0]), len(series.values) - 1 - int(complete[-1])
    lost = [f"the {end} {count:,}" for end, count in (("oldest", oldest), ("newest", newest)) if count]
    text = (
        f"The complete data runs from {series.at(complete[:1])} to {series.at(complete[-1:])}, which leaves out "
        f"{' and '.join(lost)} of {len(series.values):,} {series.unit}s"
    )
    return [text + ("; a forecast starts where it ends." if newest else ".")] if lost else []


def _split(series: Series, intervals: np.ndarray, complete: np.ndarray, notes: list[str]) -> list[Series]:
    breaks = np.flatnonzero((np.diff(complete) != 1) | (intervals[complete[:-1]] != 1))
    spans = list(zip(complete[np.r_[0, breaks + 1]].tolist(), (complete[np.r_[breaks, -1]] + 1).tolist(), strict=True))
    notes.append(f"Split there, into {len(spans):,} piece{'s' if len(spans) > 1 else ''}.")
    return [replace(series.select(np.arange(*span)), values=window(series.values, *span)) for span in spans]


def _grid(series: Series, intervals: np.ndarray, rows: np.ndarray) -> tuple[Any, Any, Any]:
    """The place of each row on an even grid that covers `rows`, the grid's own places, and their times."""
    positions, stamps = np.r_[0.0, np.cumsum(intervals)], series.stamps
    if (length := positions[rows[-1]] - positions[rows[0]] + 1) > _MOST_GROWTH * len(positions):
        raise ValueError(
            f"Interpolation would make {length:,.0f} frames out of {len(positions):,}. Check the time at "
            f"{series.at(np.argmax(intervals, keepdims=True) + 1)}, after the widest gap, or pass --gaps split."
        )
    if stamps is None or (clock := series.clock) is None or np.all(intervals == 1):
        grid = np.arange(rows[0], rows[-1] + 1)
        return positions, grid, None if stamps is None else stamps[grid]
    # Counted from the times themselves, since small errors in the intervals add up. The newest row is on the grid,
    # unless it is a stray among rows that keep to another.
    for anchor in stamps[rows[[-1, len(rows) // 2, -1]]]:
        back = int(positions[np.searchsorted(stamps, anchor)] * 1.25) + 2 if clock.offset or clock.week else 0
        origin = clock.advance(anchor, np.array([-back]))[0]
        places = clock.positions(stamps, origin)
        near = np.abs(places - np.round(places)) <= max(clock.tolerance, 0.1 * (clock.unit == "month"))
        if is_regular := near.mean() >= 0.8:
            break
    places = np.where(near, np.round(places), places) if is_regular else places
    grid = np.arange(np.ceil(places[rows[0]] - 1e-9), places[rows[-1]] + 1e-9).astype(int)
    return places, grid, clock.advance(origin, grid)


def _interpolate(
    series: Series, intervals: np.ndarray, complete: np.ndarray, angles: Angles, notes: list[str]
) -> Series:
    positions, grid, stamps = _grid(series, intervals, complete)
    made = len(grid) - np.count_nonzero(np.isin(grid, positions[complete]))
    notes.append(f"Interpolated linearly in {made:,} of {len(grid):,} frames.")
    if isinstance(series.values, np.ndarray):  # A row with one value missing keeps its others.
        values, observed = resampled(angles.opened(series.values), positions, grid, smooth=False)
        return replace(series, values=angles.closed(values), stamps=stamps, observed=angles.closed(observed))
    place = np.interp(grid, positions[complete], np.arange(len(complete)))
    rows = complete[np.stack([np.floor(place), np.ceil(place)], axis=1).astype(int)]
    return replace(series, values=take(series.values, rows, place % 1), stamps=stamps)


def _fill(series: Series, intervals: np.ndarray, angles: Angles, notes: list[str]) -> list[Series]:
    """One piece up to the last row. Only a hole that is too long to estimate cuts it, or is left out at an end."""
    absent = np.isnan(series.values).reshape(len(series.values), -1)
    if absent.all(axis=0).any():
        raise ValueError(f"A column has no values at {series.at(np.arange(len(absent)))}. Leave it or the series out.")
    rows, lag = np.flatnonzero(~absent.all(axis=1)), int(absent[::-1].argmin(axis=0).max())
    longest = max(_FEW_ROWS, len(rows) // 4)
    edges = np.array([rows[0] * (rows[0] > longest), len(absent) - 1 - lag * (lag > longest)])
    rows, pieces = rows[rows <= edges[1]], []
    notes += _describe_ends(series, edges)
    cuts = np.flatnonzero(np.diff(np.r_[0, np.cumsum(intervals)][rows])[:-_FEW_ROWS] > 2 * longest)
    if len(cuts):
        notes.append(f"Cut the series at the hole before {series.at(rows[cuts + 1])}, which is too long to estimate.")
    for first, last in zip(np.r_[edges[0], rows[cuts + 1]], np.r_[rows[cuts], edges[1]], strict=True):
        positions, grid, stamps = _grid(series, intervals, np.arange(first, last + 1))
        values, observed = resampled(angles.opened(series.values), positions, grid, smooth=True)
        values = angles.closed(filled(values, observed))
        pieces.append(replace(series, values=values, stamps=stamps, observed=angles.closed(observed)))
    if np.any(positions[rows] % 1):
        notes.append("The values were interpolated at even times.")
    if count := sum(int(np.sum(piece.observed == 0)) for piece in pieces):
        notes.append(f"Estimated {count:,} missing value{'s' * (count > 1)} from the series' own dynamics.")
    if (stale := int(np.argmax(observed[::-1], axis=0).max())) > 3:
        notes.append(f"Warning: the forecast starts after estimates, in the last {stale:,} frames.")
    return pieces
