"""The variable and its axes in a file of no known layout."""

import re

import numpy as np

from karc_datamodules.files.arrays.layouts import Arrays, Field, Layout, Run, each_sample, find_named, numbered_groups
from karc_datamodules.files.arrays.stored import StoredArray
from karc_datamodules.files.options import NONE, ReadOptions
from karc_datamodules.files.recording import listing
from karc_datamodules.files.timeline import is_time_name, runs_one_way

_SAMPLE_NAME = re.compile(
    r"(n_?)?(samples?|trajector(y|ies)|traj|members?|ensemble|ens|reali[sz]ations?|runs?|batch|cases?|number)", re.I
)
_SPACE_NAME = re.compile(r"(xx?|yy?|zz?|lat(itude)?|lon(gitude)?)([_-]?(coord\w*|grid|star))?", re.I)
_DOMINANT = 8  # an axis this many times longer than another is likelier to be time
_FEW_FRAMES = 16


def infer_layout(arrays: Arrays, options: ReadOptions, *, time_first: bool) -> Layout:
    """Choose the variable, the time axis and the trajectory axis, or list the choices.

    `time_first` says whether the format's users put time first when they do not say.
    """
    groups = numbered_groups(arrays)
    if len(groups) < 2 or any(name in arrays for name in options.variables):
        return _infer(arrays, options, time_first)
    members = {array for group in groups.values() for array in group.values()}
    shared = {name: array for name, array in arrays.items() if array not in members}
    layouts = {label: _infer(shared | group, options, time_first) for label, group in groups.items()}
    runs = [
        Run(run.fields, run.time, f"{label}/{run.label}".rstrip("/"))
        for label, layout in layouts.items()
        for run in layout.runs
    ]
    first = next(iter(layouts.values()))
    if first.runs[0].fields[0].array not in members:
        return first
    return Layout(runs, [f"Each of {listing(list(groups), 3)} is one trajectory.", *first.notes])


def _infer(arrays: Arrays, options: ReadOptions, time_first: bool) -> Layout:
    if options.time is None:
        times = [array for name, array in arrays.items() if name not in options.variables and _is_time(array)]
    else:
        times = [] if options.time == NONE else [find_named(arrays, options.time, "--time")]
    variables = [find_named(arrays, name, "--variable") for name in options.variables]
    variables = variables or _choose_variables(arrays, times)
    notes, fields, time = [], [], None
    for array in variables:
        if not array.is_numeric or not array.shape or not array.size:
            raise ValueError(f"{array.describe()} holds no series of numbers. Choose another --variable.")
        time_axis, reason = _time_axis(array, times, options, time_first)
        sample_axis = _sample_axis(array, time_axis, options)
        fields.append(Field(array, time_axis, sample_axis))
        time = next((vector for vector in times if vector.size == array.shape[time_axis]), None)
        if len(arrays) > 1 or sum(size > 1 for size in array.shape) > 1:
            notes.append(f"Read {array.describe()} with time along axis {time_axis}, {reason}.")
        if sample_axis is not None and options.trajectory_axis is None:
            notes.append(
                f"Axis {sample_axis} counts trajectories; if it is part of the state, pass --trajectory-axis none."
            )
    if time is None and times:
        problem = f"{times[0].describe()} does not match the {fields[0].length:,} frames"
        if options.time is not None:
            raise ValueError(f"{problem}. Check --time and --time-axis.")
        notes.append(f"{problem}, so it was not used as the time.")
    if len(fields) > 1 and all(array.is_vector for array in variables):
        notes = [f"Read the vectors {listing([repr(array.name) for array in variables])} as columns."]
    return Layout(each_sample(fields, time), notes)


def _is_time(array: StoredArray) -> bool:
    if not array.is_vector or array.attributes.get("pickled"):
        return False
    if array.dtype.kind in "Mm" or array.attributes.get("axis") == "T":
        return True
    if not is_time_name(array.leaf):
        return False
    return not array.is_numeric or runs_one_way(array.whole().ravel().real.astype(float))  # "T" may be a temperature


def _choose_variables(arrays: Arrays, times: list[StoredArray]) -> list[StoredArray]:
    numeric = [array for array in arrays.values() if array.is_numeric and array.size > 1]
    data = [array for array in numeric if array not in times and not array.attributes.get("coordinate")]
    if not data and len(numeric) == 1:
        return numeric
    if not data:
        if any(array.attributes.get("pickled") for array in arrays.values()):
            raise ValueError(
                "It holds pickled Python objects, which can run code when opened. Save an array of numbers, "
                "or one array for each trajectory with np.savez(path, **{'0': first, '1': second})."
            )
        raise ValueError(f"There is no series of numbers in it. It holds: {listing(list(arrays)) or 'nothing'}.")
    lengths = {vector.size for vector in times}
    named = [array for array in data if any(map(is_time_name, array.dimensions))]
    candidates = named or [array for array in data if lengths & set(array.shape)] or data
    blocks = [array for array in candidates if not array.is_vector]
    vectors = [array for array in candidates if array.is_vector and not (blocks and _is_space(array))]
    if len(blocks) == 1 and (not vectors or not (times or named)):
        return blocks
    if not blocks and (len(vectors) == 1 or (len({array.size for array in vectors}) == 1 and (times or named))):
        return vectors
    raise ValueError(
        f"It holds several arrays: {listing([array.describe() for array in blocks + vectors], 20)}. "
        "Choose with --variable NAME; repeat the flag to take several as channels."
    )


def _is_space(array: StoredArray) -> bool:
    if not _SPACE_NAME.fullmatch(array.leaf):
        return False
    changes = np.diff(array.whole().ravel().real.astype(float))
    return bool(np.all(changes > 0) or np.all(changes < 0))


def _time_axis(array: StoredArray, times: list[StoredArray], options: ReadOptions, time_first: bool) -> tuple[int, str]:
    shape = array.shape
    if options.time_axis is not None:
        return _checked_axis(array, options.time_axis, "--time-axis"), "as asked"
    time_dimensions = {name for vector in times for name in vector.dimensions}
    named = [axis for axis, name in enumerate(array.dimensions) if name in time_dimensions]
    named = named or [axis for axis, name in enumerate(array.dimensions) if is_time_name(name or "")]
    if len(named) == 1:
        return named[0], f"which is named {array.dimensions[named[0]]!r}"
    axes = list(range(len(shape)))
    if isinstance(options.trajectory_axis, int) and len(axes) > 1:
        axes.remove(_checked_axis(array, options.trajectory_axis, "--trajectory-axis"))
    matching = {axis: vector for vector in reversed(times) for axis in axes if shape[axis] == vector.size}
    if len(matching) == 1:
        axis, vector = matching.popitem()
        return axis, f"which is as long as {vector.name!r}"
    long = [axis for axis in axes if shape[axis] > 1]
    if len(long) == 1:
        return long[0], "its only long axis"
    first, other = shape[axes[0]], max((shape[axis] for axis in axes[1:]), default=0)
    doubtful = other >= _DOMINANT * first or (first < _FEW_FRAMES and other > first)
    if not matching and ((time_first and not doubtful) or first >= _DOMINANT * other):
        return axes[0], "since the file does not say (--time-axis changes this)"
    choices = " or ".join(f"--time-axis {axis} ({shape[axis]:,} frames)" for axis in sorted(matching or long or axes))
    several = " If an axis counts trajectories, name it with --trajectory-axis." if len(axes) > 2 else ""
    raise ValueError(f"The file does not tell which axis of {array.describe()} is time. Pass {choices}.{several}")


def _sample_axis(array: StoredArray, time_axis: int, options: ReadOptions) -> int | None:
    if options.trajectory_axis == NONE:
        return None
    if options.trajectory_axis is not None:
        axis = _checked_axis(array, options.trajectory_axis, "--trajectory-axis")
        if axis == time_axis:
            raise ValueError(f"Axis {axis} of {array.describe()} is time, so it cannot be the --trajectory-axis.")
        return axis
    if array.dimensions:
        named = (axis for axis, name in enumerate(array.dimensions) if _SAMPLE_NAME.fullmatch(name or ""))
        return next((axis for axis in named if axis != time_axis), None)
    return 0 if time_axis == 1 and len(array.shape) > 2 else None


def _checked_axis(array: StoredArray, axis: object, flag: str) -> int:
    count = len(array.shape)
    if not isinstance(axis, int) or not -count <= axis < count:
        raise ValueError(f"{flag} {axis} is no axis of {array.describe()}. Pass a number from 0 to {count - 1}.")
    return axis % count
