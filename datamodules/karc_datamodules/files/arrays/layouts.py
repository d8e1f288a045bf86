"""Where the trajectories lie in a file of arrays: by the layout of a well-known PDE data set, or else by inference."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from karc_datamodules.files.arrays.formats import StoredArray
from karc_datamodules.files.options import NONE, ReadOptions
from karc_datamodules.files.recording import listing
from karc_datamodules.files.timeline import is_time_name, runs_one_way
from karc_lightning.support import suggestion

Arrays = dict[str, StoredArray]
_PDEBENCH_FIELDS = ("tensor", "density", "pressure", "Vx", "Vy", "Vz")
_SAMPLE_NAME = re.compile(
    r"(n_?)?(samples?|trajector(y|ies)|traj|members?|ensemble|ens|reali[sz]ations?|runs?|batch|cases?|number)", re.I
)
_SPACE_NAME = re.compile(r"(xx?|yy?|zz?|lat(itude)?|lon(gitude)?)([_-]?(coord\w*|grid|star))?", re.I)
_DOMINANT = 8  # an axis this many times longer than another is likelier to be time
_FEW_FRAMES = 16


@dataclass(frozen=True)
class Field:
    """The part of one array that belongs to one trajectory: `sample` along `sample_axis`."""

    array: StoredArray
    time_axis: int
    sample_axis: int | None = None
    sample: int = 0
    component_axes: tuple[int, ...] = ()
    dropped_axes: tuple[int, ...] = ()  # of the grid, which the array lacks since it is constant along them

    @property
    def length(self) -> int:
        return self.array.shape[self.time_axis]

    @property
    def channels(self) -> int:
        return math.prod(self.array.shape[axis] for axis in self.component_axes)

    @property
    def grid(self) -> tuple[int, ...]:
        others = (self.time_axis, self.sample_axis, *self.component_axes)
        sizes = [size for axis, size in enumerate(self.array.shape) if axis not in others]
        for axis in self.dropped_axes:
            sizes.insert(axis, 1)
        return tuple(sizes)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Frames `start` to `stop` as `(T, channels, *grid)`, in the file's own type."""
        key = [slice(None)] * len(self.array.shape)
        key[self.time_axis] = slice(start, stop)
        if self.sample_axis is not None:
            key[self.sample_axis] = slice(self.sample, self.sample + 1)
        leading = (self.time_axis, *self.component_axes)
        values = np.moveaxis(self.array.read(tuple(key)), leading, range(len(leading)))
        return values.reshape(stop - start, self.channels, *self.grid)


@dataclass
class Run:
    """One trajectory: its fields, which become channels, and the array with its times."""

    fields: list[Field]
    time: StoredArray | None = None
    label: str = ""


Layout = tuple[list[Run], list[str]]  # with notes on what was chosen


def find_layout(arrays: Arrays, options: ReadOptions, *, time_first: bool) -> Layout:
    """That of an FNO, PDEBench or Well file, unless the user describes the axes; or else an inferred one.

    `time_first` says whether the format's users put time first when they do not say.
    """
    known = (_well, _pdebench, _pdebench_groups, _pdebench_incompressible, _fno)
    for recognise in known if options.time_axis is None and options.trajectory_axis is None else ():
        if layout := recognise(arrays, options):
            if options.time is None:
                return layout
            time = None if options.time == NONE else _find_named(arrays, options.time, "--time")
            return [replace(run, time=time) for run in layout[0]], layout[1]
    groups = _numbered_groups(arrays)
    if len(groups) < 2 or any(name in arrays for name in options.variables):
        return _infer(arrays, options, time_first)
    members = {array for group in groups.values() for array in group.values()}
    shared = {name: array for name, array in arrays.items() if array not in members}
    layouts = {label: _infer(shared | group, options, time_first) for label, group in groups.items()}
    runs, notes = next(iter(layouts.values()))
    if runs[0].fields[0].array not in members:
        return runs, notes
    runs = [replace(run, label=f"{name}/{run.label}".rstrip("/")) for name, (own, _) in layouts.items() for run in own]
    return runs, [f"Each of {listing(list(groups), 3)} is one trajectory.", *notes]


def _each_sample(fields: list[Field], time: StoredArray | None) -> list[Run]:
    """One run for each index along the fields' sample axis."""
    counts = {part.array.shape[part.sample_axis] for part in fields if part.sample_axis is not None}
    if len(counts) > 1:
        raise ValueError("The variables hold different numbers of trajectories. Choose one with --variable.")
    if not counts:
        return [Run(fields, time)]
    return [Run([replace(part, sample=index) for part in fields], time, str(index)) for index in range(counts.pop())]


def _find_named(arrays: Arrays, name: str, flag: str) -> StoredArray:
    """The array with this path, or the only one with this last part."""
    matches = [array for array in arrays.values() if array.leaf == name]
    if name.lstrip("/") in arrays or len(matches) == 1:
        return arrays.get(name.lstrip("/")) or matches[0]
    choices = listing([array.describe() for array in matches or arrays.values()], 20)
    raise ValueError(f"{flag} {name} names no single array.{suggestion(name, arrays)} Choose from: {choices}.")


def _numbered_groups(arrays: Arrays) -> dict[str, Arrays]:
    """Groups such as "0023/" or list items that hold the same arrays, in order, each without its number."""
    groups: dict[tuple[str, str], Arrays] = defaultdict(dict)
    for name, array in arrays.items():
        if match := re.fullmatch(r"(.*/|)(\d+)(?:/(.+))?", name) or re.fullmatch(r"(.*?)(\d+)/(.+)", name):
            groups[match[1], match[2]][match[3] or match[1].rstrip("/") or "array"] = array
    if len({(prefix, frozenset(group)) for (prefix, _), group in groups.items()}) != 1:
        return {}
    return {"".join(key): groups[key] for key in sorted(groups, key=lambda key: int(key[1]))}


def _wanted(fields: list[StoredArray], options: ReadOptions) -> list[StoredArray]:
    known = {array.name: array for array in fields}
    return [_find_named(known, name, "--variable") for name in options.variables] or fields


def _well(arrays: Arrays, options: ReadOptions) -> Layout | None:
    stored = [array for name, array in arrays.items() if re.fullmatch(r"t[012]_fields/[^/]+", name)]
    varying = [array for array in stored if array.attributes.get("time_varying", True)]
    if not varying:
        return None
    fields = []
    for array in _wanted(varying, options):
        sampled = bool(array.attributes.get("sample_varying", True))
        order, shape = int(array.name[1]), array.shape
        if order == 2 and (shape[-1] in (4, 9) or shape[-2:-1] != shape[-1:]):  # D x D components along one axis
            order = 1
        components = tuple(range(len(shape) - order, len(shape)))
        fields.append(Field(array, int(sampled), 0 if sampled else None, component_axes=components))
    grid = max((part.grid for part in fields), key=lambda grid: (len(grid), math.prod(grid)))
    fields = [_on_grid(part, grid) for part in fields]
    notes = ["The Well's layout: trajectories, time, the grid, then the components, which become channels."]
    if constant := [repr(array.leaf) for array in stored if array not in varying]:
        notes.append(f"Left out {listing(constant)}: constant in time.")
    return _each_sample(fields, arrays.get("dimensions/time")), notes


def _on_grid(part: Field, grid: tuple[int, ...]) -> Field:
    """`part`, knowing which axes of `grid` it lacks: by their sizes or, where those are alike, by `dim_varying`."""
    choices = [
        dropped
        for dropped in combinations(range(len(grid)), len(grid) - len(part.grid))
        if all(size in (1, full) for size, full in zip(replace(part, dropped_axes=dropped).grid, grid, strict=True))
    ]
    declared = tuple(axis for axis, varies in enumerate(part.array.attributes.get("dim_varying", ())) if not varies)
    return replace(part, dropped_axes=choices[0] if len(choices) == 1 else declared if declared in choices else ())


def _pdebench(arrays: Arrays, options: ReadOptions) -> Layout | None:
    stored = [arrays[name] for name in _PDEBENCH_FIELDS if name in arrays and len(arrays[name].shape) >= 3]
    if not stored or "t-coordinate" not in arrays:
        return None
    time = arrays["t-coordinate"]
    if time.shape == (stored[0].shape[1] + 1,):  # these files list one time more than they have frames
        time = StoredArray.holding(time.name, time.whole()[:-1])
    fields = [Field(array, 1, 0) for array in _wanted(stored, options)]
    return _each_sample(fields, time), ["PDEBench's layout: trajectories, time, then the grid."]


def _pdebench_groups(arrays: Arrays, options: ReadOptions) -> Layout | None:
    groups = _numbered_groups(arrays)
    first = next(iter(groups.values()), {})
    if not {"data", "grid/t"} <= first.keys() or options.variables not in ([], ["data"]):
        return None
    axes = len(first["data"].shape)
    has_channels = axes == 2 + sum(f"grid/{name}" in first for name in "xyz")
    runs = [
        Run([Field(group["data"], 0, component_axes=(axes - 1,) if has_channels else ())], group["grid/t"], label)
        for label, group in groups.items()
    ]
    return runs, ["PDEBench's layout: one group for each trajectory, with time, the grid, then the channels."]


def _pdebench_incompressible(arrays: Arrays, options: ReadOptions) -> Layout | None:
    stored = [arrays[name] for name in ("velocity", "particles") if name in arrays and len(arrays[name].shape) == 5]
    if not stored or "t" not in arrays or any(arrays["t"].shape != array.shape[:2] for array in stored):
        return None
    notes = ["PDEBench's incompressible layout: trajectories, time, the grid, then the components."]
    if "force" in arrays:
        notes.append("Left out 'force': constant in time.")
    fields = [Field(array, 1, 0, component_axes=(4,)) for array in _wanted(stored, options)]
    return _each_sample(fields, arrays["t"]), notes


def _fno(arrays: Arrays, options: ReadOptions) -> Layout | None:
    if "u" not in arrays or len(arrays["u"].shape) != 4 or options.variables not in ([], ["u"]):
        return None
    solution, initial, time = arrays["u"], arrays.get("a"), arrays.get("t")
    if time is not None and time.size != solution.shape[3]:
        time = None
    if initial is not None:
        matches = initial.shape == solution.shape[:3]
    else:
        matches = arrays.keys() == {"u", "t"} and time is not None and solution.shape[1] == solution.shape[2]
        matches = matches and solution.shape.count(solution.shape[3]) == 1 and solution.shape[0] != solution.shape[1]
    if not matches:
        return None
    note = "The FNO layout: 'u' has trajectories, the grid, then time."
    return _each_sample([Field(solution, 3, 0)], time), [note + (" Left out 'a'." if initial else "")]


def _infer(arrays: Arrays, options: ReadOptions, time_first: bool) -> Layout:
    if options.time is None:
        times = [array for name, array in arrays.items() if name not in options.variables and _is_time(array)]
    else:
        times = [] if options.time == NONE else [_find_named(arrays, options.time, "--time")]
    variables = [_find_named(arrays, name, "--variable") for name in options.variables]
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
    return _each_sample(fields, time), notes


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
