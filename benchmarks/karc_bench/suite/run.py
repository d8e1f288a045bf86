"""Running the suite's cases within a budget of CPU time, and keeping every candidate's forecasts for a replay."""

import time
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from karc_bench.results import Record
from karc_bench.suite.cases import ForecastCase, TuneCase
from karc_lightning import forecast, tune
from karc_lightning._files import atomic_path
from karc_lightning.evaluation.rollouts import quietly
from karc_lightning.evaluation.score import Score
from karc_lightning.forecasting import api
from karc_lightning.forecasting.held_out import CHOSEN
from karc_lightning.models.blend.members import Stretch
from karc_lightning.tuning import api as tuning_api
from karc_lightning.tuning import linear_autoregression


def _store(path: Path, contents: dict[str, Any]) -> None:
    with atomic_path(path) as temporary:
        torch.save(contents, temporary)


def _test(case: TuneCase, model: Any) -> torch.Tensor:
    inputs = None if case.inputs is None else torch.from_numpy(case.inputs)
    return quietly(model)(torch.from_numpy(case.history), case.truth.shape[1], inputs)


def _spy(module: Any, name: str, calls: list[Any]) -> Any:
    """Keep the first argument and the result of a function of the product, which does not hand them out."""
    function = getattr(module, name)

    def spied(*given: Any) -> Any:
        calls.append((given[0], function(*given)))
        return calls[-1][1]

    return patch.object(module, name, spied)


def _tuned(case: TuneCase, seconds: float, seed: int, store: Path | None) -> Record:
    entries: dict[Any, None] = {}
    options = {"seed": seed, "clock": time.process_time, "progress": lambda trial: entries.setdefault(trial._entry)}
    with _spy(tuning_api, "finish", calls := []):  # type: ignore[var-annotated]
        began, model = time.process_time(), tune(**case.arguments, budget_seconds=seconds, **options)  # type: ignore[arg-type]
    record, race = {"taken": time.process_time() - began, "error": case.error(_test(case, model).numpy())}, calls[0][0]

    def candidate(entry: Any) -> Record:
        folds = zip(race.backtest.folds, entry.forecasts, strict=False)
        alone = Score.pooled([fold.judge.score(forecasts[:1]) for fold, forecasts in folds]).value
        forecasts = {"held_out": entry.forecasts, "test": [_test(case, fit) for fit in entry.models]}
        return {"standing": asdict(entry.standing), "settings": entry.settings, "without_free_run": alone} | forecasts

    if store:
        _store(store, {"rules": asdict(race.rules), "candidates": list(map(candidate, entries))})
    return record | {"leader": race.ranked()[0].candidate.name, "members": len(model.fitted_members)}


def _forecast(case: ForecastCase, seconds: float, seed: int, store: Path | None, missing: float) -> Record:
    """With a share of the values `missing`, each origin's history is read, and filled, on its own."""
    table = case.table.mask(np.random.default_rng(seed).random(case.table.shape) < missing) if missing else case.table
    began = time.process_time()
    with patch("time.perf_counter", time.process_time), _spy(api, "choose_and_fit", calls := []):  # type: ignore[var-annotated]
        model = forecast(table[: case.origins[0]], case.steps, budget_seconds=seconds, seed=seed).model
    taken, (_, members, held) = time.process_time() - began, calls[0][1]
    results = [forecast(table[:origin], case.steps, model=model) for origin in case.origins]
    values, lower, upper = (np.stack([getattr(one, part) for one in results]) for part in ("values", "lower", "upper"))
    dates = table.index.to_numpy() if table.index.dtype.kind == "M" else None
    starts = [(Stretch(case.table.to_numpy(float), None, dates), case.origins)]
    tests = {name: members.forecast(name, starts, case.steps) for name in held.errors if name != CHOSEN}
    if store:
        arrays = {"test": tests, "held_out": {name: held.errors[name] for name in tests}}
        stored = {part: {name: torch.tensor(one) for name, one in some.items()} for part, some in arrays.items()}
        _store(store, stored | {"frames": held.frames[0]})
    losses = {name: np.nanmean(held.errors[name]) for name in tests if not np.isnan(tests[name]).any()}
    leader = min(losses, key=lambda name: losses[name])
    record = {"taken": taken, "error": case.error(values), "leader": leader, "leader_error": case.error(tests[leader])}
    return record | {"covered": float(np.mean((lower <= case.truth) & (case.truth <= upper)))}


def measure(case: TuneCase | ForecastCase, seconds: float, seed: int, store: Path | None, missing: float = 0) -> Record:
    """The test `error`, the CPU seconds `taken`, and the best-validating row or member as `leader`."""
    with warnings.catch_warnings(action="ignore"):
        if isinstance(case, TuneCase):
            return _tuned(case, seconds, seed, store)
        return _forecast(case, seconds, seed, store, missing)


def baseline(case: Any, method: str) -> Record:
    if method == "training mean":
        return {"error": case.error(np.concatenate(case.arguments["train"]).mean(0) + 0 * case.truth)}
    return {"error": case.error(_test(case, linear_autoregression(**case.arguments)).numpy())}
