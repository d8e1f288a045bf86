"""The validation trials behind the shipped KARC configs, and each `_best` config on other data of its system.

python -m karc_bench.shipped_configs OUT.json [NAME ...]

Every config stores the validation score of each λ that its last stage tried. A `_best` config is also compared with
its neighbours, over 200 steps; lower is better. Results that OUT.json holds already are kept.
"""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import yaml

import karc_datamodules
from karc_lightning import KARC
from karc_lightning._configs import find_config
from karc_lightning._trajectories import Trajectories
from karc_lightning.evaluation.rollouts import Rollouts, quietly, scored_starts, valid_times
from karc_lightning.evaluation.score import Judge
from karc_lightning.evaluation.yardstick import Yardstick

NEIGHBOURS: dict[str, list[dict[str, Any]]] = {
    "lorenz63_best": [{"n_basis": 4}, {"n_basis": 6}, {"symmetries": None}],
    "double_scroll_best": [{"n_basis": 10}, {"stages": 1}],
    "ks22_best": [{"derivatives": 4}, {"order": 3}, {"substeps": 6}],
    "ks200_best": [{"derivatives": 4}, {"substeps": 6}],
    "shallow_water_best": [{"delays": 6}, {"stride": 3}],
}
# Another seed and, for the PDEs, another step of the integrator. Shallow water's config has other bumps itself.
OTHER_DATA = {
    "lorenz63_best": {"seed": 1},
    "double_scroll_best": {"seed": 1},
    "ks22_best": {"seed": 1, "substeps": 16},
    "ks200_best": {"seed": 1, "substeps": 16},
}
PAPER_SIZED = ["lorenz63", "double_scroll", "ks22", "ks200", "shallow_water"]


def starts_in(frames: Any, data: Any, history: int) -> tuple[Trajectories, list[Any]]:
    series = Trajectories(frames, name="frames")
    layout = {"count": data.n_starts, "spacing": data.start_spacing, "earliest": data.lead_in}
    return series, scored_starts(series, history, data.horizon, **layout)


def fitted(settings: dict[str, Any], data: Any) -> KARC:
    model, val = KARC(**settings), data.splits.val
    if val is not None:
        steps = min(settings.get("validation_steps") or data.horizon, data.horizon)
        val = Rollouts.read(*starts_in(val, data, model.history_length), model.history_length, steps)
    return model.fit(data.splits.train, val)


def score(model: KARC, data: Any) -> float:
    history = model.history_length
    rollouts = Rollouts.read(*starts_in(data.splits.val, data, history), history, 200)
    return Judge(rollouts, Yardstick.of(list(rollouts.truth)))(quietly(model)).value


def measure(name: str) -> dict[str, Any]:
    config = yaml.safe_load(find_config(name).read_text("utf-8"))
    settings, arguments = config["model"]["init_args"], config["data"].get("init_args", {}) | OTHER_DATA.get(name, {})
    data = getattr(karc_datamodules, config["data"]["class_path"].rpartition(".")[2])(**arguments)
    model = fitted(settings | {"ridge": "auto"}, data)
    record = {"settings": settings, "data": arguments, "ridge": model.fitted_ridge, "ridge_scores": model.ridge_scores}
    if name not in NEIGHBOURS:
        return record
    test, starts = starts_in(data.splits.test, data, model.history_length)
    valid, limited = valid_times(quietly(model), test, starts, model.history_length, data.horizon)
    trials = [
        {"change": change, "score": score(fitted(settings | change, data) if change else model, data)}
        for change in [{}, *NEIGHBOURS[name]]
    ]
    scores = {"valid_steps": valid.tolist(), "limited": limited.tolist()}
    return record | scores | {"steps_per_lyapunov_time": data.steps_per_lyapunov_time, "trials": trials}


def main(output: str, *names: str) -> None:
    warnings.simplefilter("ignore")
    path = Path(output)
    results = json.loads(path.read_text("utf-8")) if path.exists() else {}
    for name in names or [*NEIGHBOURS, *PAPER_SIZED]:
        if name not in results:
            results[name] = measure(name)
            path.write_text(json.dumps(results), "utf-8")
            print(name, results[name], flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
