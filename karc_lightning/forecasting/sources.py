"""Whatever `forecast` is given as a recording, and forecasts of it as that kind of thing again."""

import contextlib
import datetime
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import torch

from karc_datamodules.files import DiskTrajectory, Recording, read_file
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import named
from karc_datamodules.files.sampling import Series, record, regularise
from karc_datamodules.files.tables.cells import Typed
from karc_datamodules.files.tables.columns import flattened, frame_table
from karc_datamodules.files.tables.table import record_table
from karc_datamodules.files.timeline import Times, is_time_name, spell_plainly, typed_times
from karc_lightning._checks import choice
from karc_lightning._columns import column_names
from karc_lightning._trajectories import Trajectories, as_float64, check_finite
from karc_lightning.forecasting.angles import with_open_angles

_NAME = Path("the data")
_INDEX = "time (index)"
BY_TRAJECTORY = ("trajectories", "timelines", "labels", "inputs", "observed")
"""The lists of a recording that have an entry for each trajectory, unless they are empty."""

Source = tuple[Recording, Callable[[np.ndarray], Any]]
"""A recording, and what turns values `(series, steps, *file_shape)` that continue it into the data's own type."""


def open_source(data: Any, reading: dict[str, Any], inputs: Any = None) -> Source:
    """`data` is a path, a `Recording`, a table, a labelled or plain array, or a list of the last two."""
    reading = {"gaps": "fill"} | reading
    if isinstance(inputs, str) or (isinstance(inputs, list | tuple) and all(isinstance(one, str) for one in inputs)):
        reading, inputs = reading | {"inputs": inputs}, None
    if isinstance(data, list | tuple) and data and not np.isscalar(data[0]):
        inputs = [None] * len(data) if inputs is None else inputs
        if not isinstance(inputs, list | tuple) or len(inputs) != len(data):
            raise ValueError(
                f"data has {len(data)} series, so inputs must be a list of as many arrays, or column names."
            )
        return _of_several([open_source(item, reading, known) for item, known in zip(data, inputs, strict=True)])
    recording, restore = _of_one(data, reading)
    if inputs is None:
        return recording, restore
    if reading["gaps"] == "fill" and hasattr(data, "shape") and len(recording.trajectories[0]) != len(data):
        raise ValueError("The data's rows are not its frames, so give the inputs as its columns, and name those.")
    return _with_inputs(recording, inputs, reading["gaps"] == "fill"), restore


def _of_one(data: Any, reading: dict[str, Any]) -> Source:
    if isinstance(data, str | os.PathLike | Recording):
        recording = data if isinstance(data, Recording) else read_file(data, **reading)
        if angles := reading.get("angles"):
            recording = replace(recording, angles=recording.angles or angles)
        return recording, partial(_like_file, recording)
    for name in reading:
        choice("reading option", name, ReadOptions.__dataclass_fields__)
    options = ReadOptions(**reading)
    if isinstance(data, pd.DataFrame | pd.Series):
        return _of_pandas(data, options)
    table = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(table, nw.DataFrame | nw.LazyFrame | nw.Series):
        return _of_narwhals(table, options)
    if hasattr(data, "dims") and hasattr(data, "coords"):
        return _of_xarray(data, options)
    if isinstance(data, torch.Tensor):
        device = "cpu" if data.is_mps else data.device
        return _record_array(data, options), lambda values: torch.as_tensor(values[0], device=device)
    return _record_array(data, options), lambda values: values[0]


def _with_inputs(recording: Recording, inputs: Any, fills: bool) -> Recording:
    known, length = as_float64(inputs, "inputs").cpu(), len(recording.trajectories[0])
    if len(recording.trajectories) > 1 or known.ndim not in (1, 2) or len(known) < length:
        raise ValueError(
            f"inputs has shape {tuple(known.shape)}, and the data has {recording.describe()}. Give one unbroken series "
            "and a row of inputs for each of its frames and each step, or name a table's columns."
        )
    known = known.reshape(len(known), -1)
    if fills and known[:length].isnan().any():
        past = regularise(Series(values=known[:length].numpy()), ReadOptions(gaps="fill"), recording.notes)[-1].values
        known = torch.cat([torch.as_tensor(past), known[length:]]) if len(past) == length else known
    check_finite(known, "inputs")
    return replace(recording, inputs=[known.numpy()], input_names=column_names(inputs) or [])


def trajectories_of(recording: Recording) -> Trajectories:
    """As models take them, with a table's column names."""
    recording = with_open_angles(recording)
    states = [named(frames, recording) for frames in recording.trajectories]
    inputs = [known[: len(frames)] for known, frames in zip(recording.inputs, states, strict=False)]
    data = Trajectories(states, inputs or None, name=recording.path.name)
    data.names = data.names._replace(inputs=recording.input_names or None)
    return data


def _like_file(recording: Recording, values: np.ndarray) -> Any:
    """An array; or for a table, a DataFrame with its times as the index."""
    if not recording.columns:
        return values if recording.labels else values[0]
    table, timeline = _table(recording, values), recording.timelines[-1]
    if timeline is None:
        return table
    times = _future(recording, values.shape[1]).rename(" ".join(timeline.spellings))
    return table.drop(columns=list(timeline.spellings)).set_index(times)


def _record_array(data: Any, options: ReadOptions, times: Times | None = None, names: Any = ()) -> Recording:
    values = data if isinstance(data, DiskTrajectory) else as_float64(data, "data").cpu().numpy()
    if not values.shape or 0 in values.shape:
        raise ValueError("data is empty. Pass an array of shape (time,) or (time, *state), or a list of them.")
    if replace(options, gaps="error", outliers="keep", angles={}) != ReadOptions():
        raise ValueError("An array takes only gaps, outliers and angles. Put time first, and mark holes with NaN.")
    mask, notes = None, []
    if isinstance(values, np.ndarray) and not np.isfinite(values.sum()):
        values = np.where(np.isinf(values), np.nan, values)
        if 0 < (absent := np.isnan(values).all(axis=0)).sum() < absent.size:
            values, mask = values[:, ~absent], ~absent
            notes.append(f"{absent.sum():,} of {absent.size:,} points have no values, and are NaN in the forecast.")
    series = Series(values=values, names=list(names), **(vars(times) if times else {}))
    return record(_NAME, regularise(series, options, notes), options, notes, names=series.names, mask=mask)


def _of_xarray(data: Any, options: ReadOptions) -> Source:
    """The result has time first, and the data's other dimensions, coordinates and attributes."""
    dims = [dim for dim in data.dims if dim in data.indexes and data[dim].dtype.kind in "Mm"]
    dims = [options.time] if options.time else dims or [dim for dim in data.dims if is_time_name(str(dim))]
    if len(dims := dims or [dim for dim in data.dims if len(data.dims) == 1 or dim == "dim_0"]) != 1:
        raise ValueError(f"Which of the dimensions {list(data.dims)} is time? Pass time=NAME.")
    time, is_set = choice("time dimension", dims[0], list(data.dims)), hasattr(data, "data_vars")
    if is_set:
        data = data[options.variables or [name for name, one in data.items() if time in one.dims]]
    array = (data.to_dataarray() if is_set else data).transpose(time, ...)
    index, names = array.get_index(time), list(map(str, data)) if is_set else [str(data.name)] * (array.ndim == 1)
    times = typed_times(index, time) if index.dtype.kind in "Mm" else None
    if index.dtype.kind in "iuf" and time in array.coords:
        times = Times(index.to_numpy(float), {time: spell_plainly})
    options = replace(options, time=None, variable=())
    recording = _record_array(array.to_numpy(), options, times, names if array.ndim < 3 else [])

    def restore(values: np.ndarray) -> Any:
        steps, kind = values.shape[1], array.dtype if array.dtype.kind == "f" else float
        result = array.isel({time: [0] * steps}).drop_vars([name for name in array.coords if time in array[name].dims])
        result = result.copy(data=values[0].astype(kind))
        if times:
            result = result.assign_coords({time: _as_dtype_of(index.to_series(), _future(recording, steps))})
        elif hasattr(index, "calendar") and index.freq:  # a climate model's, such as one of 360 days
            result = result.assign_coords({time: [index[-1:].shift(1 + at, index.freq)[0] for at in range(steps)]})
        return result.to_dataset("variable").assign_attrs(data.attrs) if is_set else result

    return recording, restore


def _of_several(sources: list[Source]) -> Source:
    parts, restores = zip(*sources, strict=True)
    first = parts[0]
    for number, part in enumerate(parts):
        if (part.state_shape, part.names, part.labels) != (first.state_shape, first.names, []):
            raise ValueError(
                f"data[{number}] has {part.describe()}, but data[0] has {first.describe()}. Each must be one series, "
                "with time first and the same columns in the same order."
            )
    joined = {name: [one for part in parts for one in getattr(part, name)] for name in (*BY_TRAJECTORY, "notes")}
    joined["labels"] = [str(number) for number, part in enumerate(parts) for _ in part.trajectories]
    columns = first.columns and {"trajectory": "trajectory", **first.columns}
    recording = replace(first, **joined, sample=None, columns=columns)  # type: ignore[arg-type]
    return recording, lambda values: [restore(one[None]) for restore, one in zip(restores, values, strict=True)]


def _future(recording: Recording, steps: int, name: str | None = None) -> pd.Index:
    """The times of all the series' forecasts, as the column `name` spells them, or else as typed times."""
    parts = []
    for timeline in filter(None, (recording.timelines[index] for index in recording.ends)):
        stamps = timeline.future(steps)
        spelt = timeline.spellings[name or next(iter(timeline.spellings))](stamps)
        is_typed = isinstance(spelt, pd.Index) and len(timeline.spellings) == 1
        parts.append(pd.Index(spelt if name or is_typed else timeline.wall(stamps) if timeline.wall else stamps))
    return parts[0].append(parts[1:]) if parts[1:] else parts[0]


def _is_key(recording: Recording, name: str) -> bool:
    timeline = recording.timelines[-1]
    return bool(recording.labels) and name not in [*recording.names, *(timeline.spellings if timeline else ())]


def _table(recording: Recording, values: np.ndarray) -> pd.DataFrame:
    """A row for each step of each series, with the table's columns, and its ids and dtypes if it has any."""
    steps, sample = values.shape[1], recording.sample
    columns: dict[str, Any] = dict(zip(recording.names, values.reshape(len(values) * steps, -1).T, strict=True))
    for name in recording.columns:
        if name in columns:
            kind = sample[name].dtype if sample is not None and sample[name].dtype.kind == "f" else float
            columns[name] = pd.Series(columns[name]).astype(kind).array
        elif not _is_key(recording, name):
            times = _future(recording, steps, name)
            columns[name] = times if sample is None else _as_dtype_of(sample[name], times)
        else:
            ids = pd.Series([recording.labels[index] for index in recording.ends]) if sample is None else sample[name]
            columns[name] = ids.repeat(steps).reset_index(drop=True)
    table = pd.DataFrame({name: columns[name] for name in recording.columns})
    rows = np.array([len(recording.trajectories[index]) for index in recording.ends])[:, None] + np.arange(steps)
    return table.set_axis(pd.RangeIndex(rows[0, 0], rows[0, 0] + steps) if len(rows) == 1 else rows.ravel())


def _as_dtype_of(column: pd.Series, times: pd.Index) -> pd.Index:
    if column.dtype.kind in "iuf":
        times = pd.to_numeric(times)
        return times if column.dtype.kind != "f" and np.any(times % 1) else times.astype(column.dtype)
    if isinstance(times, pd.DatetimeIndex) and type(column.iloc[0]) is datetime.date:
        times = pd.Index(times.date)
    is_plain = isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype | pd.CategoricalDtype)
    return times if is_plain and column.dtype != object else times.astype(column.dtype)


def _of_pandas(data: pd.DataFrame | pd.Series, options: ReadOptions) -> Source:
    frame = data.to_frame("value" if data.name is None else data.name) if isinstance(data, pd.Series) else data
    names, index = [" ".join(str(name).split()) or "value" for name in frame.columns], frame.index
    if len(set(names)) < len(names) or not frame.size:
        raise ValueError("data needs rows, and columns of distinct names.")
    levels = [
        _INDEX + "'" * at if name is None or str(name) in names else str(name) for at, name in enumerate(index.names)
    ]
    is_kept = index.nlevels > 1 or options.time in (None, index.name)
    flat = flattened(frame) if is_kept else frame
    levels = levels[: flat.shape[1] - len(names)]
    table = frame_table(flat.set_axis(levels + names, axis=1), options)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and levels:
        table.columns[0].cells = Typed(index)  # A column would lose the frequency.
    if len(levels) == 1 and table.columns[0].kind != "text":
        options = replace(options, time=levels[0])
    recording = record_table(_NAME, table, options, [])
    if isinstance(data, pd.Series):
        recording.trajectories = [frames[:, 0] for frames in recording.trajectories]
        recording.observed = [mask if mask is None else mask[:, 0] for mask in recording.observed]

    def restore(values: np.ndarray) -> pd.DataFrame | pd.Series:
        result, inputs = _table(recording, values), recording.inputs
        if kept := [level for level in levels if level in result]:
            result = result.set_index(kept).rename_axis([index.names[levels.index(level)] for level in kept])
            with contextlib.suppress(ValueError, AttributeError):
                result.index.freq = index.freq
        else:
            ahead = [len(inputs[at]) - len(recording.trajectories[at]) for at in recording.ends if inputs]
            rows = index if index.dtype.kind in "iu" else pd.RangeIndex(len(index))
            first, step = rows[-1 - sum(ahead)], getattr(rows, "step", 1)
            result.index = pd.RangeIndex(first + step, first + step * (len(result) + 1), step)
        result.columns = frame.columns[[names.index(name) for name in result]]
        return result.iloc[:, 0].rename(data.name) if isinstance(data, pd.Series) else result

    return recording, restore


def _of_narwhals(data: Any, options: ReadOptions) -> Source:
    """A table of polars or Arrow, column by column, since polars would need Arrow to make a pandas table."""
    frame = (data.to_frame() if isinstance(data, nw.Series) else data).lazy().collect()
    columns = {}
    for name, kind in frame.schema.items():
        columns[name] = pd.Series(list(values) if (values := frame[name].to_numpy()).ndim > 1 else values)
        if zone := getattr(kind, "time_zone", None):
            columns[name] = columns[name].dt.tz_localize("UTC").dt.tz_convert(zone)
    recording, as_pandas = _of_pandas(pd.DataFrame(columns), options)

    def restore(values: np.ndarray) -> Any:
        parts = {}
        for name, column in as_pandas(values).items():
            if recording.sample is not None and _is_key(recording, " ".join(name.split())):
                parts[name] = frame[name][recording.sample.index.to_numpy().repeat(values.shape[1])]
                continue
            kind = nw.Float64 if column.dtype.kind == "f" and not frame.schema[name].is_float() else frame.schema[name]
            if column.dtype.kind in "Mm":
                column = column.dt.as_unit(getattr(kind, "time_unit", "us"))
                column = column.dt.tz_convert(None) if getattr(kind, "time_zone", None) else column
            given = column.tolist() if column.dtype.kind == "O" else column.to_numpy()
            series = nw.new_series(name, given, backend=frame.implementation)
            parts[name] = series if kind == nw.Time else series.cast(kind)
        result = nw.from_dict(parts, backend=frame.implementation)
        return (result[:, 0] if isinstance(data, nw.Series) else result).to_native()

    return recording, restore
