"""Where the trajectories lie in a file, and the layouts of the well-known PDE data sets."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from karc_datamodules.files.arrays.stored import StoredArray
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import listing
from karc_lightning.support import suggestion

Arrays = dict[str, StoredArray]
_PDEBENCH_FIELDS = ("tensor", "density", "pressure", "Vx", "Vy", "Vz")


@dataclass(frozen=True)
class Field:
    """The part of one array that belongs to one trajectory: `sample` along `sample_axis`.

    `dropped_axes` are the axes of the grid that the array lacks, since it is constant along them.
    """

    array: StoredArray
    time_axis: int
    sample_axis: int | None = None
    sample: int = 0
    component_axes: tuple[int, ...] = ()
    dropped_axes: tuple[int, ...] = ()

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


@dataclass
class Layout:
    runs: list[Run]
    notes: list[str] = field(default_factory=list)


def each_sample(fields: list[Field], time: StoredArray | None) -> list[Run]:
    """One run for each index along the fields' sample axis."""
    counts = {part.array.shape[part.sample_axis] for part in fields if part.sample_axis is not None}
    if len(counts) > 1:
        raise ValueError("The variables hold different numbers of trajectories. Choose one with --variable.")
    if not counts:
        return [Run(fields, time)]
    return [Run([replace(part, sample=index) for part in fields], time, str(index)) for index in range(counts.pop())]


def find_named(arrays: Arrays, name: str, flag: str) -> StoredArray:
    """The array with this path, or the only one with this last part."""
    matches = [array for array in arrays.values() if array.leaf == name]
    if name.lstrip("/") in arrays or len(matches) == 1:
        return arrays.get(name.lstrip("/")) or matches[0]
    choices = listing([array.describe() for array in matches or arrays.values()], 20)
    raise ValueError(f"{flag} {name} names no single array.{suggestion(name, arrays)} Choose from: {choices}.")


def known_layout(arrays: Arrays, options: ReadOptions) -> Layout | None:
    """The layout of an FNO, PDEBench or Well file, unless the user describes the axes."""
    if options.time_axis is not None or options.trajectory_axis is not None:
        return None
    for recognise in (_well, _pdebench, _pdebench_groups, _pdebench_incompressible, _fno):
        if layout := recognise(arrays, options):
            return layout
    return None


def numbered_groups(arrays: Arrays) -> dict[str, Arrays]:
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
    return [find_named(known, name, "--variable") for name in options.variables] or fields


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
    return Layout(each_sample(fields, arrays.get("dimensions/time")), notes)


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
    return Layout(each_sample(fields, time), ["PDEBench's layout: trajectories, time, then the grid."])


def _pdebench_groups(arrays: Arrays, options: ReadOptions) -> Layout | None:
    groups = numbered_groups(arrays)
    first = next(iter(groups.values()), {})
    if not {"data", "grid/t"} <= first.keys() or options.variables not in ([], ["data"]):
        return None
    axes = len(first["data"].shape)
    has_channels = axes == 2 + sum(f"grid/{name}" in first for name in "xyz")
    runs = [
        Run([Field(group["data"], 0, component_axes=(axes - 1,) if has_channels else ())], group["grid/t"], label)
        for label, group in groups.items()
    ]
    return Layout(runs, ["PDEBench's layout: one group for each trajectory, with time, the grid, then the channels."])


def _pdebench_incompressible(arrays: Arrays, options: ReadOptions) -> Layout | None:
    stored = [arrays[name] for name in ("velocity", "particles") if name in arrays and len(arrays[name].shape) == 5]
    if not stored or "t" not in arrays or any(arrays["t"].shape != array.shape[:2] for array in stored):
        return None
    notes = ["PDEBench's incompressible layout: trajectories, time, the grid, then the components."]
    if "force" in arrays:
        notes.append("Left out 'force': constant in time.")
    fields = [Field(array, 1, 0, component_axes=(4,)) for array in _wanted(stored, options)]
    return Layout(each_sample(fields, arrays["t"]), notes)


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
    return Layout(each_sample([Field(solution, 3, 0)], time), [note + (" Left out 'a'." if initial else "")])
