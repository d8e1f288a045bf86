"""A recording as the members read it: its series, its periods and its scales."""

import math
from dataclasses import replace

import numpy as np

from karc_datamodules.files.recording import Recording, named, series_labels
from karc_lightning._trajectories import Span, Trajectories
from karc_lightning.evaluation.holdout import n_frames, newest, share_for
from karc_lightning.evaluation.season import find_period
from karc_lightning.models.blend.calendar import cycles_in
from karc_lightning.models.blend.members import MOST_COLUMNS, Recipe, Stretch, as_columns
from karc_lightning.models.blend.module import recent_length
from karc_lightning.models.blend.structural import LONGEST_PERIOD

FEWEST_FRAMES = 12
_UNLIKE_SPREAD, _SAMPLED_SERIES = 2.0, 50
_COMMON_PERIODS = (12, 7, 4, 24)


def stretch_of(recording: Recording, span: Span, ahead: int = 0) -> Stretch:
    """The frames of `span`, with the inputs and dates of those and of up to `ahead` more."""
    index, start, stop = span
    inputs = recording.inputs[index][start : stop + ahead] if recording.inputs else None
    states, label = np.asarray(recording.trajectories[index][start:stop]), series_labels(recording)[index]
    return Stretch(states, inputs, recording.dates(index, start, stop + ahead), label)


def observed_in(recording: Recording, span: Span) -> np.ndarray:
    """`(span.length, *state)`: whether each value was measured, and not filled in."""
    mask = recording.observed[span.trajectory]
    return np.ones((span.length, *recording.state_shape), bool) if mask is None else mask[span.start : span.stop]


def end_of(recording: Recording, index: int, ahead: int, least: int = 0) -> Stretch:
    """As much of the end of a trajectory as the members read, and at `least` that many frames if it has them."""
    length = len(recording.trajectories[index])
    wanted = max(least + 8, recent_length(math.prod(recording.state_shape)))
    return stretch_of(recording, Span(index, max(0, length - wanted), length), ahead)


def _one_step_error(series: list[np.ndarray]) -> float:
    """Of one cubic regression for all of them, as a typical share of each one's own variance."""
    rows = [
        np.c_[np.ones(len(one) - 3), one[:-3], one[1:-2], one[2:-1], one[2:-1] ** 2, one[2:-1] ** 3] for one in series
    ]
    weights = np.linalg.lstsq(np.concatenate(rows), np.concatenate([one[3:] for one in series]), rcond=None)[0]
    errors = [
        np.square(row @ weights - one[3:]).mean(0) / (one.var(0) + 1e-300)
        for row, one in zip(rows, series, strict=True)
    ]
    return float(np.log(np.array(errors) + 1e-24).mean())


def _need_own_scales(series: list[np.ndarray], recipe: Recipe) -> bool:
    """Whether they differ in level or size, and not as runs of one system from several starts do."""
    series = [one.reshape(len(one), -1) for one in series if len(one) >= FEWEST_FRAMES // 2]
    if len(series) < 2:
        return False
    means, spreads = np.array([one.mean(0) for one in series]), np.array([one.std(0) for one in series])
    if not np.any((means.std(0) > np.median(spreads, 0)) | (spreads.max(0) > _UNLIKE_SPREAD * spreads.min(0))):
        return False
    own, (centre, spread) = (
        replace(recipe, has_own_scale=True),
        replace(recipe, has_own_scale=True).scale(np.concatenate(series)),
    )
    apart = [(one - own.scale(one)[0]) / own.scale(one)[1] for one in series]
    return _one_step_error(apart) < _one_step_error([(one - centre) / spread for one in series]) + math.log(2)


def _period(longest: Stretch, cycles: list[int]) -> int | None:
    if cycles and cycles[0] <= LONGEST_PERIOD:
        return cycles[0]
    found, changes = find_period(longest.states), np.diff(longest.states.reshape(len(longest.states), -1)[:, 0])
    changes = changes - changes.mean()
    # A short record shows its period only faintly, so the common ones need less proof.
    sums = {lag: changes[lag:] @ changes[:-lag] for lag in _COMMON_PERIODS if len(changes) >= 2 * lag}
    best = max(sums, key=lambda lag: sums[lag], default=0)
    is_common = best and sums[best] > 1.3 * (changes @ changes) / math.sqrt(len(changes))
    return best if is_common and not cycles and not (found or 0) % best else found or min(cycles, default=None)


class Prepared:
    """`spans` are the trajectories that take part, and `labels` their series. Series that are `too_short` do not."""

    def __init__(self, recording: Recording, steps: int) -> None:
        self.recording, self.size, labels = recording, math.prod(recording.state_shape), series_labels(recording)
        if (longest := max(map(len, recording.trajectories))) < FEWEST_FRAMES:
            advice = " If time runs along another axis, pass --time-axis." * (self.size >= FEWEST_FRAMES)
            raise ValueError(
                f"{recording.path.name} is too short: choosing and testing a model needs at least {FEWEST_FRAMES} "
                f"consecutive frames, and it has {longest}."
                + (" Pass --gaps interpolate instead of split." if len(labels) > len(recording.ends) else advice)
            )
        series: dict[str, list[Span]] = {}
        for index, label in enumerate(labels):
            series.setdefault(label, []).append(Span(index, 0, len(recording.trajectories[index])))
        self.too_short = [label for label, spans in series.items() if n_frames(spans) < FEWEST_FRAMES]
        series = {label: spans for label, spans in series.items() if label not in self.too_short}
        self.spans = sorted(span for spans in series.values() for span in spans)
        self.labels = [labels[span.trajectory] for span in self.spans]
        self.recipe = self._recipe([max(spans, key=lambda span: span.length) for spans in series.values()], steps)
        is_table = self.size <= MOST_COLUMNS and bool(recording.columns or self.recipe.has_own_scale)
        self.is_panel = len(series) > 1 and is_table

    def _recipe(self, spans: list[Span], steps: int) -> Recipe:
        """From some of the series, without their held-out ends."""
        recording, is_narrow = self.recording, self.size <= MOST_COLUMNS
        some = [span._replace(stop=round(span.stop * (1 - share_for(steps, span.stop)))) for span in spans]
        some = some[:: math.ceil(len(some) / (_SAMPLED_SERIES if is_narrow else 1))]
        reach = max(recent_length(self.size) * (5 if is_narrow else 1), 8)
        samples = [stretch_of(recording, newest([span], reach)[0]) for span in some]
        lowest = np.min([as_columns(one.states, len(recording.state_shape)).min((0, 2)) for one in samples], 0)
        longest = max(samples, key=lambda one: len(one.states))
        cycles = {} if longest.dates is None else {name: round(n) for name, n in cycles_in(longest.dates).items()}
        is_monthly = longest.dates is not None and np.diff(longest.dates).min() >= np.timedelta64(27, "D")
        period = _period(longest, sorted(cycles.values()))
        recipe = Recipe(period, False, {}, bool(is_monthly), (lowest >= 0).tolist(), cycles, [], True, recent_length(1))
        return replace(recipe, has_own_scale=_need_own_scales([one.states for one in samples], recipe))

    def own(self, spans: list[Span]) -> list[Span]:
        """Spans of `data()`, as spans of the recording."""
        return [span._replace(trajectory=self.spans[span.trajectory].trajectory) for span in spans]

    def data(self, recipe: Recipe | None = None, columns: list[int] | None = None) -> Trajectories:
        """What a model is fitted on: all the columns or some. With a `recipe`, its calendar terms lead the inputs."""
        recording = self.recording
        if not (recipe or columns or recording.inputs or self.recipe.has_own_scale):
            whole = [named(recording.trajectories[span.trajectory], recording) for span in self.spans]
            return Trajectories(whole, name=recording.path.name)
        states, inputs = [], []
        for stretch in (stretch_of(recording, span, 1) for span in self.spans):
            centre, spread = self.recipe.scale(stretch.states[: max(len(stretch.states) * 4 // 5, 1)])
            scaled = (stretch.states - centre) / spread
            states.append(scaled[:, columns] if columns else named(scaled, recording))
            if (known := (recipe or self.recipe).known(stretch, with_calendar=recipe is not None)) is not None:
                inputs.append(known[: len(scaled)])
        data = Trajectories(states, inputs or None, name=recording.path.name)
        data.names = data.names._replace(inputs=None if recipe else recording.input_names or None)
        return data
