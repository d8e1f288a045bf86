"""Switching off one rule at a time, on the forecasts that a run of the suite stored. Nothing is fitted again."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from karc_lightning.models.blend.members import DIRECT
from karc_lightning.models.blend.weighing import mixed, weigh
from karc_lightning.models.karc.committee import median
from karc_lightning.tuning.selection import Rules, Standing

WORST_RATIO = 10.0
_RACE: dict[str, dict[str, Any]] = {
    "the committee": {"most_members": 1},
    "its limit on a member's loss": {"member_reach": np.inf},
    "a precise leader standing alone": {"alone_below": -np.inf},
    "the penalty for a basis that saturates": {"saturation_penalty": 0.0},
    "the penalty for a nonlinear model": {"nonlinear_penalty": 0.0},
    "the penalty for size": {"size_penalty": 0.0},
    "the bar on divergence": {"bars_divergence": False},
    "the run over the whole record": {"value": "without_free_run"},
    "the hidden-state rows": {"without": " state of"},
    "the decay rows": {"without": "decay"},
    "the rows for states that integrate": {"without": "changes"},
}
_BLEND: dict[str, dict[str, Any]] = {
    "the blend's priors": {"priors": {}},
    "the allowance for KARC's selection": {"optimism": 1.0},
    "the direct readout": {"without": DIRECT},
}


def _raced(stored: dict[str, Any], without: str = "?", value: str = "", **changes: Any) -> np.ndarray:
    kept = [one for one in stored["candidates"] if without not in one["standing"]["name"]]
    standings = [Standing(**one["standing"] | ({"value": one[value]} if value else {})) for one in kept]
    chosen = replace(Rules(**stored["rules"]), **changes).choose(standings)
    runs = [forecast for at in chosen for forecast in kept[at]["test"]]
    # As in a committee, a run that blows up is left out.
    sound = median([torch.stack([one if one.isfinite().all() else one * torch.nan for one in run]) for run in runs])
    return sound.where(sound.isfinite(), median(runs)).numpy()


def _blended(stored: dict[str, Any], without: str = "", **changes: Any) -> np.ndarray:
    errors = {name: values.numpy() for name, values in stored["held_out"].items() if name != without}
    tests, (starts, *_) = {name: stored["test"][name].numpy() for name in errors}, errors["persistence"].shape
    weights = weigh(errors, np.zeros(starts), np.array([stored["frames"]]), **changes)
    return mixed(tests, weights, [0], tests["persistence"])


def replay(cases: dict[str, Any], folder: Path) -> dict[str, dict[str, float]]:
    """For each rule and case, the test error without the rule over that with it. A blow-up counts as `WORST_RATIO`."""
    logs: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    paths = [(name, path) for name in cases for path in sorted(folder.glob(f"{name.replace('/', '-')}-*s-*.pt"))]
    for name, path in paths:
        case, stored = cases[name], torch.load(path, weights_only=True)
        forecast, rules = (_raced, _RACE) if "candidates" in stored else (_blended, _BLEND)
        with np.errstate(over="ignore", invalid="ignore"):
            error = case.error(forecast(stored))
            for rule, changes in rules.items():
                ratio = case.error(forecast(stored, **changes)) / error
                ratio = np.clip(np.nan_to_num(ratio, nan=WORST_RATIO), 1 / WORST_RATIO, WORST_RATIO)
                logs[rule][name.split("/")[0]].append(np.log(ratio))
    return {rule: {name: float(np.exp(np.mean(one))) for name, one in own.items()} for rule, own in logs.items()}
