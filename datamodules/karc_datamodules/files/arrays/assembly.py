"""From a file's layout to its trajectories, in memory or on disk."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from karc_datamodules.files.arrays.formats import (
    UNNAMED,
    StoredArray,
    check_fits_in_memory,
    damage_reported,
    list_arrays,
)
from karc_datamodules.files.arrays.layouts import Field, Run, find_layout
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.outliers import blank_missing
from karc_datamodules.files.recording import Recording, listing, places
from karc_datamodules.files.sampling import GAP_ADVICE, Series, describe_missing, record, regularise
from karc_datamodules.files.streaming import DiskTrajectory, block_length, incomplete_frames
from karc_datamodules.files.tables.dates import parse_dates
from karc_datamodules.files.timeline import spell_plainly

MOST_VALUES_IN_MEMORY = 32_000_000


def read_arrays(file: Path, kind: str, options: ReadOptions) -> Recording:
    runs, notes = find_layout(list_arrays(file, kind), options, time_first=not kind.startswith("mat"))
    if not runs or not all(part.array.size for part in runs[0].fields):
        raise ValueError("Its arrays are empty. Export it again.")
    state = _state_shape(runs[0].fields)
    if other := next((run.fields[0].array for run in runs if _state_shape(run.fields) != state), None):
        first = runs[0].fields[0].array
        raise ValueError(f"{first.describe()} and {other.describe()} have different states. Pass one --variable.")
    used = {part.array for run in runs for part in run.fields}
    size = sum(array.size for array in used)
    stream = size > MOST_VALUES_IN_MEMORY if options.stream is None else options.stream
    if not stream:
        check_fits_in_memory(8 * size, file.name)
    for array in used:
        if not stream or not array.sliceable:
            array.load()
    if any(array.dtype.kind == "c" for array in used):
        notes.append("The values are complex with negligible imaginary parts, so their real parts were taken.")

    source = _survey(_Source(runs[0].fields, state, options), stream)
    if source.mask is not None:
        absent = np.count_nonzero(~source.mask)
        notes.append(
            f"{absent:,} of {source.mask.size:,} points have no values. They are left out, and NaN in a forecast."
        )
    pieces: list[Series] = []
    times = {time: _read_times(time, options, notes) for time in dict.fromkeys(run.time for run in runs) if time}
    for run in runs:
        prefix = f"Trajectory {run.label}: " if len(runs) > 1 else ""
        own = replace(source, fields=run.fields)
        on_disk = DiskTrajectory(partial(own.frames, f"{file.name}: {prefix}"), own.shape)
        series = Series(values=on_disk) if stream else own.read(0, len(on_disk))
        series.names = _channel_names(run.fields) if options.angles and len(state) < 2 else []
        series.label = run.label if len(runs) > 1 else None
        found: list[str] = []
        try:
            if run.time is not None:
                series.stamps = _times_of(run, times[run.time])
                series.spellings = {run.time.leaf: spell_plainly}
            pieces += regularise(series, options, found)
        except ValueError as error:
            raise ValueError(f"{prefix}{error}") from error.__cause__
        notes += [prefix + note for note in found]
    return record(file, pieces, options, notes, names=_channel_names(runs[0].fields), mask=source.mask)


def _state_shape(fields: list[Field]) -> tuple[int, ...]:
    channels, grids = sum(part.channels for part in fields), [part.grid for part in fields if math.prod(part.grid) > 1]
    clash = len(set(map(len, grids))) > 1 or any(len(set(sizes) - {1}) > 1 for sizes in zip(*grids, strict=False))
    if clash or len({part.length for part in fields}) > 1:
        shapes = listing([part.array.describe() for part in fields])
        raise ValueError(f"{shapes} differ in shape, so they cannot be channels of one state. Pass one --variable.")
    if channels == 1:
        return fields[0].grid
    # The Well stores a field that is constant along a grid axis with size 1 there.
    return (channels, *np.broadcast_shapes(*(part.grid for part in fields if grids)))


def _channel_names(fields: list[Field]) -> list[str]:
    if fields[0].array.name == UNNAMED or fields[0].array.leaf.isdigit():
        return []
    leaves = [part.array.leaf for part in fields]
    names = leaves if len(set(leaves)) == len(leaves) else [part.array.name for part in fields]
    return [
        name if part.channels == 1 else f"{name}[{channel}]"
        for name, part in zip(names, fields, strict=True)
        for channel in range(part.channels)
    ]


@dataclass
class _Source:
    """Reads frames of one run as float64, with NaN where values are missing."""

    fields: list[Field]
    state: tuple[int, ...]
    options: ReadOptions
    mask: np.ndarray | None = None
    known_range: tuple[float, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.fields[0].length, *(self.state if self.mask is None else (int(self.mask.sum()),)))

    def read(self, start: int, stop: int) -> Series:
        values = np.empty((stop - start, *self.state))
        channels = values if sum(part.channels for part in self.fields) > 1 else values[:, None]
        first = 0
        for part in self.fields:
            with damage_reported():
                stored = part.read(start, stop)
            if math.prod(part.grid) == 1:
                stored = stored.reshape(*stored.shape[:2], *[1] * (channels.ndim - 2))
            channels[:, first : first + part.channels] = _real(stored, part.array.name)
            first += part.channels
        sentinels = blank_missing(values, self.options, self.known_range)
        return Series(values=values if self.mask is None else values[:, self.mask], sentinels=sentinels)

    def frames(self, where: str, start: int, stop: int) -> np.ndarray:
        """For a `DiskTrajectory`. Unless a policy has dealt with missing values, they are refused here."""
        block = self.read(start, stop)
        if self.options.gaps in ("error", "fill") and np.isnan(np.sum(block.values)):
            (problem,) = describe_missing(replace(block, rows=np.arange(start, stop)), incomplete_frames(block.values))
            raise ValueError(f"{where}{problem} {GAP_ADVICE}")
        return np.asarray(block.values)


def _real(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype.kind != "c":
        return values
    real, imaginary = (float(np.fmax.reduce(np.abs(part), axis=None)) for part in (values.real, values.imag))
    if imaginary > 1e-4 * real:
        raise ValueError(
            f"{name!r} is complex, with imaginary parts up to {imaginary:.3g} beside real parts up to {real:.3g}. "
            "Save the real and the imaginary part as two arrays, and pass --variable for each."
        )
    return values.real


def _survey(source: _Source, stream: bool) -> _Source:
    """`source`, knowing the points that never have a value (land in an ocean field) and, on disk, the usual range."""
    length = source.shape[0]
    count = min(length, max(1, block_length(source.shape) // 8)) if stream else length
    starts = {0, (length - count) // 2, length - count}
    sample = np.concatenate([source.read(start, start + count).values for start in starts])
    present = ~np.isnan(sample).all(axis=0)
    if not present.any():
        raise ValueError(f"All values of {source.fields[0].array.describe()} are missing. Choose another --variable.")
    known_range = (float(np.nanmin(sample)), float(np.nanmax(sample))) if stream else ()
    return replace(source, mask=None if present.all() else present, known_range=known_range)


def _times_of(run: Run, stamps: np.ndarray) -> np.ndarray:
    length = run.fields[0].length
    if stamps.size == length:
        return stamps.ravel()
    if stamps.ndim == 2 and stamps.shape[1] == length and run.fields[0].sample < len(stamps):
        return stamps[run.fields[0].sample]
    raise ValueError(f"There are {stamps.size:,} times for {length:,} frames. Pass --time none to go without them.")


def _read_times(time: StoredArray, options: ReadOptions, notes: list[str]) -> np.ndarray:
    if time.attributes.get("pickled"):
        raise ValueError(f"{time.name!r} holds pickled Python objects, which are never opened. Pass --time none.")
    values = time.whole()
    if values.dtype.kind == "M":
        stamps = values.astype("datetime64[us]")
    elif values.dtype.kind == "m":
        stamps = values / np.timedelta64(1, "s")
    elif time.is_numeric:
        # Through its shortest spelling, a float32 0.1 becomes 0.1 and not 0.100000001.
        short = values.dtype == np.float32 and values.size <= 1_000_000
        stamps = (values.astype(str) if short else values.real).astype(float)
    elif hasattr(values.flat[0], "calendar"):
        stamps = _model_calendar(values, notes)
    else:
        cells = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in values.flat]
        stamps = parse_dates(cells, time.name, partial(places, "frame"), options, notes).stamps
    if not np.isfinite(stamps).all():
        where = places("frame", np.flatnonzero(~np.isfinite(stamps)))
        raise ValueError(f"{time.name!r} has no time at {where}. Correct it, or pass --time none.")
    return stamps


def _model_calendar(dates: np.ndarray, notes: list[str]) -> np.ndarray:
    """The dates of a climate model's calendar, such as one of 360 days, as months or as a count of days."""
    days = np.array([(date - dates[0]).total_seconds() / 86_400 for date in dates])
    if np.abs(np.diff(days)).min(initial=np.inf) >= 28:
        notes.append(f"The calendar is {dates[0].calendar!r}; each time is given as the first of its month.")
        months = np.array([12 * (date.year - 1970) + date.month - 1 for date in dates])
        return months.astype("datetime64[M]").astype("datetime64[us]")
    notes.append(f"The calendar is {dates[0].calendar!r}; times are given as days since {dates[0]}.")
    return days
