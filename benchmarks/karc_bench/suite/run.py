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
from karc_lightning.forecasting import api
from karc_lightning.models.blend.members import Stretch
from karc_lightning.tuning import linear_autoregression


def _store(path: Path, contents: dict[str, Any]) -> None:
    with atomic_path(path) as temporary:
        torch.save(contents, temporary)


def _test(case: TuneCase, model: Any) -> torch.Tensor:
    inputs = None if case.inputs is None else torch.from_numpy(case.inputs)
    return quietly(model)(torch.from_numpy(case.history), case.truth.shape[1], inputs)


def _tuned(case: TuneCase, seconds: float, seed: int, store: Path | None) -> Record:
    entries: dict[Any, None] = {}
    progress = (lambda trial: entries.setdefault(trial._entry)) if store else None
    began = time.process_time()
    model = tune(**case.arguments, budget_seconds=seconds, seed=seed, clock=time.process_time, progress=progress)
    record = {"taken": time.process_time() - began, "error": case.error(_test(case, model).numpy())}
    if store:
        candidates = [
            {"standing": asdict(one.standing), "settings": one.settings, "held_out": one.forecasts}
            | {"test": [_test(case, fit) for fit in one.models]}
            for one in entries
        ]
        _store(store, {"candidates": candidates})
    leader = model.attachments["tuning"]["table"].splitlines()[1][9:31].strip()
    return record | {"leader": leader, "members": len(model.fitted_members)}


def _forecast(case: ForecastCase, seconds: float, seed: int, store: Path | None, missing: float) -> Record:
    """With a share of the values `missing`, each origin's history is read, and filled, on its own."""
    table = case.table.mask(np.random.default_rng(seed).random(case.table.shape) < missing) if missing else case.table
    fits, choose, began = [], api.choose_and_fit, time.process_time()
    with (
        patch("time.perf_counter", time.process_time),
        patch.object(api, "choose_and_fit", lambda *given: fits.append(choose(*given)) or fits[0]),  # type: ignore[func-returns-value]
    ):
        model = forecast(table[: case.origins[0]], case.steps, budget_seconds=seconds, seed=seed).model
    taken, held, members = time.process_time() - began, fits[0].held_out, fits[0].members
    values = np.stack([forecast(table[:origin], case.steps, model=model).values for origin in case.origins])
    dates = table.index.to_numpy() if table.index.dtype.kind == "M" else None
    starts = [(Stretch(case.table.to_numpy(float), None, dates), case.origins)]
    tests = {
        name: members.forecast(name, starts, case.steps)
        for name in model.attachments["blend"]["weights"][""] | held.errors
        if name != "this forecast"
    }
    if store:
        arrays = {"test": tests, "held_out": {name: held.forecasts[name] - held.truth for name in tests}}
        stored = {part: {name: torch.tensor(one) for name, one in some.items()} for part, some in arrays.items()}
        _store(store, stored | {"variance": torch.tensor(held.variances[0]), "frames": held.frames[0]})
    losses = {name: np.nanmean(held.errors[name]) for name in tests if not np.isnan(tests[name]).any()}
    leader = min(losses, key=lambda name: losses[name])
    return {"taken": taken, "error": case.error(values), "leader": leader, "leader_error": case.error(tests[leader])}


def measure(case: TuneCase | ForecastCase, seconds: float, seed: int, store: Path | None, missing: float = 0) -> Record:
    """The test `error`, the CPU seconds `taken`, and the best-validating row or member as `leader`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if isinstance(case, TuneCase):
            return _tuned(case, seconds, seed, store)
        return _forecast(case, seconds, seed, store, missing)


def baselines(case: TuneCase) -> Record:
    """The test errors of `linear_autoregression` and of the training mean."""
    mean = np.concatenate(train if isinstance(train := case.arguments["train"], list) else [train]).mean(0)
    linear = _test(case, linear_autoregression(**case.arguments)).numpy()
    return {"linear": case.error(linear), "mean": case.error(mean + 0 * case.truth)}
