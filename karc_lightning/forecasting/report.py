"""The held-out scores, as they are printed and drawn."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from karc_datamodules.files import Recording
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS
from karc_lightning.forecasting.held_out import CHOSEN, HeldOut
from karc_lightning.models.blend.members import DYNAMICS, NAIVE, by_step
from karc_lightning.models.blend.module import Weights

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


def _means(errors: np.ndarray) -> np.ndarray:
    """For each start that has any errors."""
    counts = np.count_nonzero(~np.isnan(flat := errors.reshape(len(errors), -1)), 1)
    return np.nansum(flat, 1)[counts > 0] / counts[counts > 0] if counts.any() else np.array([np.nan])


def report(
    held: HeldOut, weights: dict[str, Weights], recording: Recording, steps: int, say: Callable[[str], None]
) -> Scores:
    reach = held.steps - (~np.isnan(held.errors[CHOSEN]).all(2))[:, ::-1].argmax(1)
    reached = (reach[:, None] > np.arange(held.steps)).sum(0)
    # As many steps as enough starts reach; in little data, a third of the starts.
    horizon = int(max((reached >= ENOUGH_STARTS).sum(), min(reach.max(), math.ceil(len(reach) / 3))))
    whole, names = reach >= horizon, list(dict.fromkeys([CHOSEN, DYNAMICS, *held.errors]))
    errors = {name: held.errors[name][whole, :horizon] for name in names}
    means = {name: _means(values) for name, values in errors.items()}
    shares = {
        name: float(
            by_step(
                np.mean([weights[one][name] for one in held.labels], 0), min(steps, 10**5), (len(held.variances[0]),)
            ).mean()
        )
        for name in weights[""]
    }
    say(f"\nHeld-out NMSE over {horizon} step{'s' * (horizon > 1)}, median [range] of {whole.sum()} starts:")
    for name in (name for name in names if not np.isnan(means[name][0])):
        figures, share = (
            f"{np.median(means[name]):<9.3g} [{means[name].min():.3g}, {means[name].max():.3g}]",
            shares.get(name, 0),
        )
        say(f"  {name:<24} {figures:<32}{f' {share:.0%} of the forecast' * (share > 0.005)}".rstrip())
    naive = min((name for name in NAIVE if name in errors), key=lambda name: np.median(means[name]))
    parts = {f"series {label}": held.groups[whole] == at for at, label in enumerate(held.labels) if label}
    columns = recording.value_names[: errors[CHOSEN].shape[2]]
    parts |= {column: (..., at) for at, column in enumerate(columns) if len(columns) > 1}  # type: ignore[misc]
    apart = {
        part: [np.median(_means(errors[name][own])) for name in (CHOSEN, naive)]
        for part, own in parts.items()
        if np.size(errors[CHOSEN][own])
    }
    if apart:
        some = f", for the worst {_MOST_LISTED} of {len(apart):,}" * (len(apart) > _MOST_LISTED)
        say(f"Apart, the medians of {CHOSEN} and of {naive}{some}:")
        worst = sorted(apart, key=lambda part: -np.nan_to_num(apart[part][0]))[:_MOST_LISTED]
        for part in (part for part in apart if part in worst):
            say(f"  {part:<24} " + "{:<9.3g} {:.3g}".format(*apart[part]).replace("nan", "-  "))
    say("KARC was chosen on these frames, so its score is optimistic.")
    if horizon < steps:
        say(f"The held-out data is too short to score all {steps:,} steps from enough starts.")
    if whole.sum() < ENOUGH_STARTS:
        say(f"With fewer than {ENOUGH_STARTS} starts, these figures are rough.")
    leader = max(shares, key=lambda name: shares[name])
    shown = list(dict.fromkeys([CHOSEN, *[leader] * (shares[leader] < 0.995), naive]))
    typical = np.flatnonzero(whole)[np.argsort(means[CHOSEN])[len(means[CHOSEN]) // 2]]
    examples = {name: held.forecasts[name][typical, :horizon] for name in shown}
    return Scores({name: errors[name].mean(2) for name in shown}, held.truth[typical, :horizon], examples)
