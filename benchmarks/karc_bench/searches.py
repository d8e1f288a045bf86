"""Choosing a model within a budget of CPU time: KARC by `tune`, and a peer by Optuna."""

import time
from collections.abc import Callable
from typing import Any

from karc_bench.results import Record
from karc_lightning import tune
from karc_lightning._extras import require


def tuned(*data: Any, seconds: float, **options: Any) -> tuple[Any, Record]:
    """`tune`'s model, and what a record says of its search."""
    began = time.process_time()
    model = tune(*data, budget_seconds=seconds, clock=time.process_time, **options)
    search = {name: model.attachments["tuning"][name] for name in ("settings", "trials")}
    return model, search | {"search_seconds": time.process_time() - began}


def tuned_peer(
    suggest: Callable[[Any], Record],
    fit: Callable[..., tuple[Any, float, float]],
    first: list[Record],
    seconds: float,
    **sampler: Any,
) -> tuple[Any, Record]:
    """The best model of a search that starts with the settings `first`. The trial that ends the budget still counts.

    `suggest` draws settings from an Optuna trial. `fit` takes them, and returns a model, its λ and its validation
    horizon. The model is None if the fit failed.
    """
    optuna = require("optuna", "bench")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    began = time.process_time()
    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=0, **sampler))
    for settings in first:
        study.enqueue_trial(settings)
    horizons: dict[str, float] = {}
    best, longest = None, -1.0
    while best is None or time.process_time() - began < seconds:
        trial = study.ask()
        settings = suggest(trial)
        if str(settings) not in horizons:
            model, ridge, horizons[str(settings)] = fit(**settings)
            if model is not None and horizons[str(settings)] > longest:
                best, longest, chosen = model, horizons[str(settings)], settings | {"ridge": ridge}
        study.tell(trial, horizons[str(settings)])
    return best, {"settings": chosen, "trials": len(horizons), "search_seconds": time.process_time() - began}
