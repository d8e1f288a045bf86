"""The held-out scores, as they are printed and drawn."""

import math
from typing import Any

import numpy as np

from karc_lightning.evaluation.holdout import n_frames
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS
from karc_lightning.forecasting.held_out import CHOSEN, HeldOut
from karc_lightning.forecasting.prepare import Task
from karc_lightning.models.blend import Blend
from karc_lightning.models.blend.members import DYNAMICS, NAIVE
from karc_lightning.models.blend.weighing import by_step

_MOST_LISTED = 12


def _means(errors: np.ndarray) -> np.ndarray:
    """For each start that has any errors."""
    counts = np.count_nonzero(~np.isnan(flat := errors.reshape(len(errors), -1)), 1)
    return np.nansum(flat, 1)[counts > 0] / counts[counts > 0] if counts.any() else np.array([np.nan])


def report(task: Task, model: Blend, held: HeldOut) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Say the scores, and return the `errors` and `examples` of an `Outcome`."""
    say, weights, shares = task.say, list(map(model.weights, held.labels)), {}
    reach = held.steps - (~np.isnan(held.errors[CHOSEN]).all(2))[:, ::-1].argmax(1)
    reached = (reach[:, None] > np.arange(held.steps)).sum(0)
    # As many steps as enough starts reach; in little data, a third of the starts.
    horizon = int(max((reached >= ENOUGH_STARTS).sum(), min(reach.max(), math.ceil(len(reach) / 3))))
    whole = reach >= horizon
    errors = {name: held.errors[name][whole, :horizon] for name in (CHOSEN, DYNAMICS, *held.errors)}
    means = {name: _means(one) for name, one in errors.items()}
    say(f"\nHeld-out NMSE over {horizon} step{'s' * (horizon > 1)}, median [range] of {whole.sum()} starts:")
    for name, values in means.items():
        total = sum((one[name].mean(1, keepdims=True) for one in weights if name in one), np.zeros((1, 1)))
        shares[name] = share = by_step(total / len(weights), min(task.steps, 10**5), ()).mean()
        figures = f"{np.median(values):<9.3g} [{values.min():.3g}, {values.max():.3g}]"
        if not np.isnan(values[0]):
            say(f"  {name:<24} {figures:<32}{f' {share:.0%} of the forecast' * bool(share > 0.005)}".rstrip())
    naive = min((name for name in NAIVE if name in errors), key=lambda name: np.median(means[name]))
    parts: dict[str, Any] = {f"series {one}": held.groups[whole] == at for at, one in enumerate(held.labels) if one}
    columns = task.recording.value_names[: errors[CHOSEN].shape[2]]
    parts |= {column: (..., at) for at, column in enumerate(columns) if len(columns) > 1}
    scored = [part for part in parts if errors[CHOSEN][parts[part]].size]
    if apart := {part: [np.median(_means(errors[one][parts[part]])) for one in (CHOSEN, naive)] for part in scored}:
        some = f", for the worst {_MOST_LISTED} of {len(apart):,}" * (len(apart) > _MOST_LISTED)
        say(f"Apart, the medians of {CHOSEN} and of {naive}{some}:")
        worst = sorted(apart, key=lambda part: -np.nan_to_num(apart[part][0]))[:_MOST_LISTED]
        for part in (part for part in apart if part in worst):
            say(f"  {part:<24} " + "{:<9.3g} {:.3g}".format(*apart[part]).replace("nan", "-  "))
    say("KARC was chosen on these frames, so its score is optimistic.")
    if horizon < task.steps:
        say(f"The held-out data is too short to score all {task.steps:,} steps from enough starts.")
    if whole.sum() < ENOUGH_STARTS:
        say(f"With fewer than {ENOUGH_STARTS} starts, these figures are rough.")
    used, frames = model.n_samples + len(task.spans) * model.history_length, n_frames(task.spans)
    say(f"Fitted again on {'all' if used >= frames else f'about {used:,} of'} {frames:,} frames.")
    leader = max(shares, key=lambda name: shares[name])
    shown = [CHOSEN, leader, naive] if shares[leader] < 0.995 else [CHOSEN, naive]
    typical = np.flatnonzero(whole)[np.argsort(means[CHOSEN])[len(means[CHOSEN]) // 2]], slice(horizon)
    examples = {"truth": held.truth[typical]} | {name: held.forecasts[name][typical] for name in shown}
    return {name: errors[name].mean(2) for name in shown}, examples
