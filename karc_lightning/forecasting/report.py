"""The held-out scores, as they are printed and drawn."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from karc_datamodules.files import Recording
from karc_datamodules.files.writer import value_names
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS
from karc_lightning.forecasting.backtest import CHOSEN, Backtest, scored_steps
from karc_lightning.models.blend.members import NAIVE, by_step

_MOST_LISTED = 12


@dataclass
class Scores:
    """Held-out errors by the name of the forecast: the blend's, the leading member's and the best naive one's.

    Attributes:
        errors: `(starts, horizon)` squared errors, in units of the training data's variance.
        truth: `(horizon, *state)` after the start at which the blend does typically well.
        examples: The forecasts of `truth`.
    """

    errors: dict[str, np.ndarray]
    truth: np.ndarray
    examples: dict[str, np.ndarray]


def _median(errors: np.ndarray) -> float:
    """Of the means over the steps, for the starts that have them all."""
    means = errors.reshape(len(errors), -1).mean(1)
    return float(np.median(means[~np.isnan(means)])) if not np.isnan(means).all() else np.nan


def report(backtest: Backtest, recording: Recording, steps: int, say: Callable[[str], None]) -> Scores:
    records, names = backtest.records, [CHOSEN, *backtest.names]
    errors = {name: np.concatenate([record.errors[name] for record in records.values()]) for name in names}
    horizon = scored_steps(errors[CHOSEN].mean(2))
    whole = ~np.isnan(errors[CHOSEN][:, horizon - 1, 0])
    errors = {name: values[whole, :horizon] for name, values in errors.items()}
    shares = {
        name: np.mean(
            [by_step(backtest.weights[label][name].mean(1, keepdims=True), steps, ()).mean() for label in records]
        )
        for name in backtest.names
    }
    starts, medians = int(whole.sum()), {name: _median(values) for name, values in errors.items()}
    say(f"\nHeld-out NMSE over {horizon} step{'s' * (horizon > 1)}, median [range] of {starts} starts:")
    for name in (name for name in names if not np.isnan(medians[name])):
        means, share = errors[name].mean((1, 2)), float(shares.get(name, 0))
        figures = f"{medians[name]:<9.3g} [{np.nanmin(means):.3g}, {np.nanmax(means):.3g}]"
        say(f"  {name:<24} {figures:<32}{f' {share:.0%} of the forecast' * (share > 0.005)}".rstrip())
    naive = min((name for name in NAIVE if name in errors), key=lambda name: medians[name])
    parts = {
        f"series {label}": [record.errors[name][:, :horizon] for name in (CHOSEN, naive)]
        for label, record in records.items()
        if label
    }
    if errors[CHOSEN].shape[2] > 1:
        parts |= {
            column: [errors[name][..., at] for name in (CHOSEN, naive)]
            for at, column in enumerate(value_names(recording)[: errors[CHOSEN].shape[2]])
        }
    if parts:
        say(
            f"Apart, the medians of {CHOSEN} and of {naive}"
            + f", for the worst {_MOST_LISTED} of {len(parts):,}" * (len(parts) > _MOST_LISTED)
            + ":"
        )
        figures_by_part = {part: [_median(values) for values in pair] for part, pair in parts.items()}
        worst = set(sorted(parts, key=lambda part: -np.nan_to_num(figures_by_part[part][0]))[:_MOST_LISTED])
        for part, (own, other) in figures_by_part.items():
            if part in worst:
                say(f"  {part:<24} " + f"{own:<9.3g} {other:.3g}".replace("nan", "-  "))
    if horizon < steps:
        say(f"The held-out data is too short to score all {steps:,} steps from enough starts.")
    if starts < ENOUGH_STARTS:
        say(f"With fewer than {ENOUGH_STARTS} starts, these figures are rough.")
    leader = max(shares, key=lambda name: shares[name])
    shown = dict.fromkeys(
        [CHOSEN, *[leader] * bool(shares[leader] < 0.995 and not np.isnan(errors[leader]).any()), naive]
    )
    examples = {name: backtest.examples[name] for name in shown if name in backtest.examples}
    return Scores({name: errors[name].mean(2) for name in shown}, backtest.truth, examples)
