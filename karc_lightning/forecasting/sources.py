"""Whatever `forecast` is given as a recording, and forecasts of it as that kind of thing again."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from karc_datamodules.files import DiskTrajectory, Recording, read_file
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import named
from karc_datamodules.files.sampling import Series, regularise
from karc_datamodules.files.tables.parquet import frame_table
from karc_datamodules.files.tables.table import record_table
from karc_datamodules.files.timeline import is_dated
from karc_lightning._checks import choice
from karc_lightning._columns import column_names
from karc_lightning._trajectories import Trajectories, as_float64, check_finite

_NAME = Path("the data")
_INDEX = "time (index)"


@dataclass
class Source:
    """`restore` takes values `(series, steps, *state)` in the data's own layout, which continue `recording.ends`."""

    recording: Recording
    restore: Callable[[np.ndarray], Any]


def open_source(data: Any, reading: dict[str, Any], inputs: Any = None) -> Source:
    """`data` is a path, a `Recording`, a DataFrame, a Series, an array or a tensor, or a list of the last four."""
    is_several = isinstance(data, list | tuple) and len(data) > 0 and not np.isscalar(data[0])
    if isinstance(inputs, str) or (isinstance(inputs, list | tuple) and all(isinstance(one, str) for one in inputs)):
        reading = reading | {"inputs": inputs}
    elif inputs is not None and not is_several:
        return _with_inputs(open_source(data, reading), inputs)
    elif inputs is not None:
        if not isinstance(inputs, list | tuple) or len(inputs) != len(data):
            raise ValueError(
                f"data has {len(data)} series, so inputs must be a list of as many arrays, or column names."
            )
        return _of_several([open_source(item, reading, known) for item, known in zip(data, inputs, strict=True)])
    if isinstance(data, str | os.PathLike | Recording):
        return _of_file(data if isinstance(data, Recording) else read_file(data, **reading))
    for name in reading:
        choice("reading option", name, ReadOptions.__dataclass_fields__)
    options = ReadOptions(**reading)
    if is_several:
        return _of_several([open_source(item, reading) for item in data])
    if isinstance(data, pd.DataFrame | pd.Series):
        return _of_pandas(data, options)
    return _of_array(data, options)


def _with_inputs(source: Source, inputs: Any) -> Source:
    known, recording = as_float64(inputs, "inputs").cpu(), source.recording
    if len(recording.trajectories) > 1 or known.ndim not in (1, 2) or len(known) < len(recording.trajectories[0]):
        raise ValueError(
            f"inputs has shape {tuple(known.shape)}, and the data has {recording.describe()}. Give one unbroken series "
            "and a row of inputs for each of its frames and each step, or name a table's columns."
        )
    check_finite(known, "inputs")
    names = column_names(inputs) or []
    return replace(
        source, recording=replace(recording, inputs=[known.reshape(len(known), -1).numpy()], input_names=names)
    )


def trajectories_of(recording: Recording) -> Trajectories:
    """As models take them, with a table's column names."""
    states = [named(frames, recording) for frames in recording.trajectories]
    inputs = [
        pd.DataFrame(known[: len(frames)], columns=recording.input_names)
        for known, frames in zip(recording.inputs, states, strict=False)
    ]
    return Trajectories(states, inputs or None, name=recording.path.name)


def _of_file(recording: Recording) -> Source:
    if recording.columns:
        return Source(recording, lambda values: _table(recording, values, time_as_index=True))
    return Source(recording, lambda values: values if recording.labels else values[0])


def _of_array(data: Any, options: ReadOptions) -> Source:
    values = data if isinstance(data, DiskTrajectory) else as_float64(data, "data").cpu().numpy()
    if not values.shape or 0 in values.shape:
        raise ValueError("data is empty. Pass an array of shape (time,) or (time, *state), or a list of them.")
    if replace(options, gaps="error", outliers="keep") != ReadOptions():
        raise ValueError(
            "Of the reading options an array takes only gaps and outliers. Put time first, and mark holes with NaN."
        )
    notes: list[str] = []
    pieces = regularise(Series(values=values), options, notes)
    recording = Recording(
        path=_NAME, trajectories=[frames for frames, _ in pieces], timelines=[None] * len(pieces), notes=notes
    )
    if isinstance(data, torch.Tensor):
        return Source(
            recording, lambda values: torch.as_tensor(values[0], device="cpu" if data.is_mps else data.device)
        )
    return Source(recording, lambda values: values[0])


def _of_several(sources: list[Source]) -> Source:
    parts, first = [source.recording for source in sources], sources[0].recording
    for number, part in enumerate(parts):
        if (part.state_shape, part.names, part.labels) != (first.state_shape, first.names, []):
            raise ValueError(
                f"data[{number}] has {part.describe()}, but data[0] has {first.describe()}. Each must be one series, "
                "with time first and the same columns in the same order."
            )
    recording = replace(
        first,
        trajectories=[frames for part in parts for frames in part.trajectories],
        inputs=[known for part in parts for known in part.inputs],
        observed=[mask for part in parts for mask in part.observed],
        timelines=[timeline for part in parts for timeline in part.timelines],
        labels=[str(number) for number, part in enumerate(parts) for _ in part.trajectories],
        columns=first.columns and {"trajectory": "trajectory", **first.columns},
        notes=[note for part in parts for note in part.notes],
    )
    return Source(
        recording, lambda values: [one.restore(part[None]) for one, part in zip(sources, values, strict=True)]
    )


def _table(recording: Recording, values: np.ndarray, *, time_as_index: bool) -> pd.DataFrame:
    """A row for each step of each series, with the file's columns. Time in several columns becomes one."""
    frames, steps = [], values.shape[1]
    for index, part in zip(recording.ends, values, strict=True):
        timeline, length = recording.timelines[index], len(recording.trajectories[index])
        spelt = timeline.spell(timeline.future(steps)) if timeline else {}
        cells = spelt | dict(zip(recording.names, part.reshape(steps, -1).T, strict=True))
        frame = pd.DataFrame(
            {name: cells[name] if name in cells else recording.labels[index] for name in recording.columns}
        )
        frame.index = pd.RangeIndex(length, length + steps)
        if timeline and time_as_index:
            frame = frame.drop(columns=list(spelt)).set_index(pd.Index(timeline.future(steps), name=" ".join(spelt)))
        frames.append(frame)
    return pd.concat(frames)


def _stamps(times: pd.Index) -> pd.Index:
    """`times` as plain dates or numbers. Steps of under a day are even in UTC, and longer ones on the wall clock."""
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if isinstance(times, pd.TimedeltaIndex):
        return times.total_seconds()
    if isinstance(times, pd.DatetimeIndex) and times.tz is not None:
        return times.tz_localize(None) if _is_daily(times) else times.tz_convert(None)
    return times


def _is_daily(times: pd.DatetimeIndex) -> bool:
    return len(set(times.time)) == 1


def _like(future: np.ndarray, times: pd.Index) -> pd.Index:
    """The `future` stamps as the kind of index that `times` is."""
    if isinstance(times, pd.TimedeltaIndex):
        return pd.TimedeltaIndex(pd.to_timedelta(future, unit="s").round("ns"), freq="infer", name=times.name)
    if not is_dated(future):
        is_whole = times.dtype.kind in "iu"
        return pd.Index(future.round().astype(np.int64) if is_whole else future, name=times.name)
    index = pd.DatetimeIndex(future, name=times.name)
    if isinstance(times, pd.PeriodIndex):
        return index.to_period(times.freq)
    if not isinstance(times, pd.DatetimeIndex):
        return index
    if times.tz is not None:
        zone = times.tz if _is_daily(times) else "UTC"
        index = index.tz_localize(zone, ambiguous=np.ones(len(index), bool), nonexistent="shift_forward").tz_convert(
            times.tz
        )
    index = index.as_unit(times.unit)
    regular = (
        None
        if times.freq is None
        else pd.date_range(index[0], periods=len(index), freq=times.freq, name=times.name, unit=times.unit)
    )
    return regular if regular is not None and regular.equals(index) else index


def _of_pandas(data: pd.DataFrame | pd.Series, options: ReadOptions) -> Source:
    frame = data.to_frame("value" if data.name is None else data.name) if isinstance(data, pd.Series) else data
    originals = {" ".join(str(name).split()): name for name in frame.columns}
    if len(originals) < frame.shape[1] or not frame.size or frame.index.nlevels > 1:
        raise ValueError("data needs rows, columns of distinct names, and an index of one level. Try reset_index().")
    table, index = frame.set_axis(list(originals), axis=1).reset_index(drop=True), frame.index
    # Unnamed whole numbers are only row numbers.
    is_time = options.time in (None, index.name) and (index.name is not None or index.dtype.kind not in "iu")
    if is_time:
        label = _INDEX if index.name is None or str(index.name) in originals else str(index.name)
        table.insert(0, label, _stamps(index))
        options = replace(options, time=label)
    recording = record_table(_NAME, frame_table(table, options), options, [])
    if isinstance(data, pd.Series):
        recording.trajectories = [frames[:, 0] for frames in recording.trajectories]

    def restore(values: np.ndarray) -> pd.DataFrame | pd.Series:
        result, steps = _table(recording, values, time_as_index=False), values.shape[1]
        timelines = [timeline for at in recording.ends if (timeline := recording.timelines[at])]
        future = np.concatenate([timeline.future(steps) for timeline in timelines]) if timelines else None
        for name in timelines[0].spellings.keys() & originals.keys() if timelines else ():
            if table[name].dtype.kind == "M" and future is not None:
                result[name] = _like(future, pd.Index(table[name]))
            elif table[name].dtype.kind in "iuf":
                result[name] = pd.to_numeric(result[name])
        for name in result.columns.difference([*recording.names, *(timelines[0].spellings if timelines else ())]):
            result[name] = result[name].astype(table[name].dtype)
        if is_time and future is not None:
            result.index = _like(future, index)
        else:
            last = (
                len(index)
                - 1
                - sum(
                    len(recording.inputs[at]) - len(recording.trajectories[at])
                    for at in recording.ends
                    if recording.inputs
                )
            )
            first, step = (index[last], getattr(index, "step", 1)) if index.dtype.kind in "iu" else (last, 1)
            result.index = pd.RangeIndex(first + step, first + step * (len(result) + 1), step)
        result = result[[name for name in result if name in originals]]
        result.columns = frame.columns[[list(originals).index(name) for name in result]]
        return result.iloc[:, 0].rename(data.name) if isinstance(data, pd.Series) else result

    return Source(recording, restore)
