"""`tune` and its linear baseline."""

import os
import time
from collections.abc import Callable
from typing import Any

from karc_lightning._checks import real_number, whole_number
from karc_lightning._devices import usable_device
from karc_lightning._trajectories import Trajectories
from karc_lightning.fitting.targets import warn_if_targets
from karc_lightning.models.karc import KARC
from karc_lightning.tuning.budget import Budget
from karc_lightning.tuning.config import check_writable, save_config
from karc_lightning.tuning.search import Search, Trial
from karc_lightning.tuning.strategy import Strategy


def _search(
    data: tuple[Any, Any, Any, Any],
    horizon: int | None,
    budget: Budget,
    max_memory_gb: float | None,
    progress: Callable[[Trial], None] | None = None,
    max_history: int | None = None,
    device: Any = None,
) -> Search:
    train, val, inputs, val_inputs = data
    if (val_inputs is not None) != (val is not None and inputs is not None):
        raise ValueError("val_inputs is needed exactly when both val and inputs are given. Pass it, or leave it out.")
    train = train if isinstance(train, Trajectories) else Trajectories(train, inputs, name="train")
    if val is not None:
        val = Trajectories(val, val_inputs, name="val", like=train.names)
        warn_if_targets(train, val)
    return Search(
        train,
        val,
        horizon=None if horizon is None else whole_number("horizon", horizon),
        budget=budget,
        max_memory_gb=None if max_memory_gb is None else real_number("max_memory_gb", max_memory_gb),
        progress=progress,
        device=usable_device(device or train.read(-1, train.lengths[-1] - 1, train.lengths[-1]).states.device),
        max_history=None if max_history is None else whole_number("max_history", max_history),
    )


def tune(
    train: Any,
    val: Any = None,
    *,
    budget_seconds: float = 60.0,
    horizon: int | None = None,
    max_history: int | None = None,
    seed: int = 0,
    max_memory_gb: float | None = None,
    max_trials: int | None = None,
    inputs: Any = None,
    val_inputs: Any = None,
    device: Any = None,
    config_path: str | os.PathLike[str] | None = None,
    checkpoint_path: str | os.PathLike[str] | None = None,
    progress: Callable[[Trial], None] | None = None,
    clock: Callable[[], float] = time.perf_counter,
) -> KARC:
    """Search KARC's settings by validation rollouts, and return the fitted winner.

    Linear autoregression is a candidate, and wins unless it is clearly beaten. On noisy or driven data the search
    also tries a rate, refinement and a filter. `model.attachments["tuning"]` holds the
    winner's `settings` and validation figures.

    Args:
        train: `(T,)` or `(T, *state)`, in memory or on disk, or a list of those.
        val: The same, to score on; it is never fitted on. Without it the end of `train` is held out for the search,
            and goes back into the final fit.
        budget_seconds: For the search and the final fit together. One trial and that fit run however small it is.
        horizon: Minimise the error over this many steps. By default, maximise how long forecasts stay valid.
        max_history: The model can start from this many frames, and is scored from no more.
        seed: Of Optuna's sampler.
        max_memory_gb: For the fits and the data that they hold. By default, what is free.
        max_trials: Stop after this many. If they fit into the budget, the result is exactly repeatable.
        inputs: Known inputs `(T, n_inputs)` beside `train`, as for `KARC.fit`.
        val_inputs: Those beside `val`.
        device: Where the fits run, such as "cuda". By default, where `train` is.
        config_path: Where to write the winner's settings as a YAML config.
        checkpoint_path: Where to write the fitted model.
        progress: Called with each finished `Trial`.
        clock: What the budget is read from. With `time.process_time` it counts CPU time, whatever else is running.

    Examples:
        >>> series = [0.3]
        >>> for _ in range(300):
        ...     series.append(3.9 * series[-1] * (1 - series[-1]))
        >>> model = tune(series[:-5], max_trials=4)
        >>> abs(float(model.forecast(series[:-5], 5)[-1]) - series[-1]) < 1e-6
        True
    """
    max_trials = None if max_trials is None else whole_number("max_trials", max_trials)
    seed = whole_number("seed", seed, minimum=0) % 2**32
    budget = Budget(real_number("budget_seconds", budget_seconds), clock, repeatable=max_trials is not None)
    for path in (config_path, checkpoint_path):
        check_writable(path)
    search = _search((train, val, inputs, val_inputs), horizon, budget, max_memory_gb, progress, max_history, device)
    Strategy(search, seed=seed, max_trials=max_trials).search_all()
    model = search.finish()
    if checkpoint_path is not None:
        model.save(checkpoint_path)
    if config_path is not None:
        save_config(model, config_path)
    return model


def linear_autoregression(
    train: Any,
    val: Any = None,
    *,
    horizon: int | None = None,
    max_history: int | None = None,
    budget_seconds: float = 60.0,
    max_memory_gb: float | None = None,
    inputs: Any = None,
    val_inputs: Any = None,
) -> KARC:
    """The simple choice: a linear model whose delays and λ are tuned as `tune`, with the same arguments, tunes them.

    It ends after its 19 candidates at most, usually long before the budget does.
    """
    budget = Budget(real_number("budget_seconds", budget_seconds), time.perf_counter, repeatable=True)
    search = _search((train, val, inputs, val_inputs), horizon, budget, max_memory_gb, None, max_history)
    Strategy(search, seed=0, max_trials=None).search_linear()
    return search.finish()
