"""The end of the data, kept from the search and the fit; and how the members are to read the data."""

import math
from dataclasses import replace

import numpy as np

from karc_datamodules.files.recording import Recording, named, series_labels
from karc_datamodules.files.timeline import is_dated
from karc_lightning._trajectories import Span, Trajectories
from karc_lightning.evaluation.holdout import hold_out, newest, share_for
from karc_lightning.evaluation.season import find_period
from karc_lightning.models.blend.calendar import cycles_in
from karc_lightning.models.blend.members import MOST_COLUMNS, Recipe, Stretch, as_columns
from karc_lightning.models.blend.module import recent_length
from karc_lightning.models.blend.structural import LONGEST_PERIOD

FEWEST_FRAMES = 12
_FRAMES_PER_SECOND = 20_000
_VALUES_PER_SECOND = 4_000_000
_UNLIKE_SPREAD = 2.0
_COMMON_PERIODS = (12, 7, 4, 24)


def stretch_of(recording: Recording, span: Span, ahead: int = 0) -> Stretch:
    """The frames of `span`, with the inputs and dates of those and of up to `ahead` more."""
    (index, start, stop), timeline, dates = span, recording.timelines[span.trajectory], None
    if timeline is not None and is_dated(timeline.stamps):
        dates = timeline.stamps[start : stop + ahead]
        if missing := stop + ahead - start - len(dates):
            dates = np.r_[dates, timeline.clock.advance(timeline.stamps[-1], np.arange(1, missing + 1))]
    inputs = recording.inputs[index][start : stop + ahead] if recording.inputs else None
    return Stretch(
        np.asarray(recording.trajectories[index][start:stop]), inputs, dates, series_labels(recording)[index]
    )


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


def _period(longest: Stretch) -> int | None:
    cycles = [] if longest.dates is None else sorted(cycles_in(longest.dates).values())
    if cycles and cycles[0] <= LONGEST_PERIOD:
        return round(cycles[0])
    found, changes = find_period(longest.states), np.diff(longest.states.reshape(len(longest.states), -1)[:, 0])
    changes = changes - changes.mean()
    # A short record shows its period only faintly, so the common ones need less proof.
    echoes = {lag: changes[lag:] @ changes[:-lag] for lag in _COMMON_PERIODS if len(changes) >= 2 * lag}
    best = max(echoes, key=lambda lag: echoes[lag], default=0)
    is_common = best and echoes[best] > 1.3 * (changes @ changes) / math.sqrt(len(changes))
    return (
        best
        if is_common and not cycles and (found is None or found % best == 0)
        else found or (round(cycles[0]) if cycles else None)
    )


class Holdout:
    """Holds out a fifth of `recording`: up to a third if `steps` needs it, and less of a very long one.

    `train` is the rest, or as much of its end as can be read and fitted several times within `budget_seconds`.
    Each series of a panel is cut in time. Those that are too short for that take no part.
    """

    def __init__(self, recording: Recording, steps: int, budget_seconds: float) -> None:
        self.recording, self.steps, labels = recording, steps, series_labels(recording)
        lengths, self.size = [len(frames) for frames in recording.trajectories], math.prod(recording.state_shape)
        if max(lengths) < FEWEST_FRAMES:
            advice = " Pass --gaps interpolate instead of split." if len(lengths) > len(recording.ends) else ""
            if not advice and self.size >= FEWEST_FRAMES:
                advice = " If time runs along another axis, pass --time-axis."
            raise ValueError(
                f"{recording.path.name} is too short: choosing and testing a model needs at least {FEWEST_FRAMES} "
                f"consecutive frames, and it has {max(lengths)}.{advice}"
            )
        by_label: dict[str, list[Span]] = {}
        for index, label in enumerate(labels):
            by_label.setdefault(label, []).append(Span(index, 0, lengths[index]))
        self.too_short = [
            label for label, spans in by_label.items() if sum(one.length for one in spans) < FEWEST_FRAMES
        ]
        series = [spans for label, spans in by_label.items() if label not in self.too_short]
        self.spans = [span for spans in series for span in spans]
        total = sum(span.length for span in self.spans)
        affordable = max(int(min(_FRAMES_PER_SECOND, _VALUES_PER_SECOND / self.size) * budget_seconds), 200, 10 * steps)
        most_held = min(max(20_000, 200 * steps), affordable // 2)
        share = min(share_for(steps, total / len(series)), most_held / total)
        cuts = [hold_out(spans, [share], [""] * len(spans)) for spans in series]
        self.recipe = self._recipe([max(cut[0], key=lambda span: span.length) for cut in cuts])
        self.is_panel = (
            len(series) > 1 and self.size <= MOST_COLUMNS and bool(recording.columns or self.recipe.has_own_scale)
        )
        # Runs are tested as they will be continued, from their own past. Whole runs allow longer rollouts, though.
        is_long_enough = share * total >= (steps + 1) * len(series)
        self.cuts_its_runs = len(series) > 1 and is_long_enough and not self.is_panel
        if not (self.is_panel or is_long_enough):
            cuts = [hold_out(self.spans, [share], [labels[span.trajectory] for span in self.spans])]
        earlier, self.held = ([span for cut in cuts for span in cut[part]] for part in (0, 1))
        self.train = newest(earlier, affordable)
        self.leaves_frames_out = self.train != earlier

    def _recipe(self, spans: list[Span]) -> Recipe:
        recording, reach = self.recording, 10 * recent_length(self.size)
        some = spans[:: math.ceil(len(spans) / (50 if self.size <= MOST_COLUMNS else 1))]
        samples = [
            stretch_of(recording, newest([span], max(reach if self.size <= MOST_COLUMNS else reach // 10, 8))[0])
            for span in some
        ]
        lowest = np.min([as_columns(one.states, len(recording.state_shape)).min((0, 2)) for one in samples], 0)
        timeline, longest = recording.timelines[-1], max(samples, key=lambda one: len(one.states))
        is_monthly = timeline is not None and timeline.clock.unit.startswith("month")
        recipe = Recipe(_period(longest), False, {}, is_monthly, (lowest >= 0).tolist())
        return replace(recipe, has_own_scale=_need_own_scales([one.states for one in samples], recipe))

    def data(self, spans: list[Span], recipe: Recipe | None = None) -> Trajectories:
        """`spans` as a model is fitted on them. With a `recipe`, its calendar terms are the first inputs."""
        recording = self.recording
        if recipe is None and not (recording.inputs or self.recipe.has_own_scale):
            whole = [named(frames, recording) for frames in recording.trajectories]
            return Trajectories(whole, name=recording.path.name).select(spans)
        stretches = [stretch_of(recording, span, 1) for span in spans]
        scales = [self.recipe.scale(one.states) for one in stretches]
        states = [
            named((one.states - centre) / spread, recording)
            for one, (centre, spread) in zip(stretches, scales, strict=True)
        ]
        known = [(recipe or self.recipe).known(one, with_calendar=recipe is not None) for one in stretches]
        inputs = [given[: len(one)] for given, one in zip(known, states, strict=True) if given is not None]
        data = Trajectories(states, inputs or None, name=recording.path.name)
        data.names = data.names._replace(inputs=None if recipe else recording.input_names or None)
        return data
