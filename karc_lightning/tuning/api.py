"""`tune` and its linear baseline."""

import math
import os
import time
from collections.abc import Callable
from typing import Any

import torch

from karc_lightning._checks import flag, real_number, whole_number
from karc_lightning._devices import available_bytes, usable_device
from karc_lightning._memory import GB, refuse_if_larger
from karc_lightning._trajectories import Trajectories
from karc_lightning.evaluation.backtest import FOLDS, Backtest
from karc_lightning.fitting.targets import warn_if_targets
from karc_lightning.models.karc import KARC
from karc_lightning.tuning.budget import Budget
from karc_lightning.tuning.config import check_writable, save_config
from karc_lightning.tuning.entries import Trial
from karc_lightning.tuning.final import finish
from karc_lightning.tuning.portfolio import linear_portfolio, portfolio
from karc_lightning.tuning.race import Race
from karc_lightning.tuning.readable import readable_model

# What a second of budget pays for.
_FRAMES_PER_SECOND, _BYTES_PER_SECOND, _FOLD_VALUES_PER_SECOND = 700, 10**6, 400
_FEWEST_FRAMES = 4000


def backtest_within(
    seconds: float, max_memory_gb: float | None, train: Trajectories, val: Trajectories | None, **options: Any
) -> Backtest:
    """On as many frames and folds as the budget pays for. The `options` are `Backtest`'s."""
    limit = int(max_memory_gb * GB) if max_memory_gb else available_bytes(options["device"])
    size, total = math.prod(train.state_shape), sum(train.lengths)
    most_bytes = min(_BYTES_PER_SECOND * max(seconds, 4), limit / 20)
    frames = int(min(max(_FRAMES_PER_SECOND * seconds, _FEWEST_FRAMES), max(most_bytes / (8 * size), 24)))
    fix = "Raise max_memory_gb, or use a coarser grid."
    refuse_if_larger(32 * size * min(frames, total), limit, "The data for a search", fix)
    folds = min(max(int(_FOLD_VALUES_PER_SECOND * seconds / (size * min(frames, total))), 1), FOLDS)
    return Backtest(train, val, most_frames=frames, most_folds=folds, **options)


def _checked(train: Any, val: Any, inputs: Any, val_inputs: Any) -> tuple[Trajectories, Trajectories | None]:
    if (val_inputs is not None) != (val is not None and inputs is not None):
        raise ValueError("val_inputs is needed exactly when both val and inputs are given. Pass it, or leave it out.")
    train = train if isinstance(train, Trajectories) else Trajectories(train, inputs, name="train")
    if val is not None:
        val = Trajectories(val, val_inputs, name="val", like=train.names)
        warn_if_targets(train, val)
    return train, val


def _device(device: Any, train: Trajectories) -> torch.device:
    return usable_device(device or train.read(-1, train.lengths[-1] - 1, train.lengths[-1]).states.device)


def _race(
    data: tuple[Trajectories, Trajectories | None],
    budget: Budget,
    horizon: int | None,
    max_history: int | None,
    max_memory_gb: float | None,
    device: Any = None,
    **options: Any,
) -> Race:
    memory = None if max_memory_gb is None else real_number("max_memory_gb", max_memory_gb)
    backtest = backtest_within(
        budget.seconds,
        memory,
        *data,
        horizon=None if horizon is None else whole_number("horizon", horizon),
        max_history=None if max_history is None else whole_number("max_history", max_history),
        device=_device(device, data[0]),
    )
    return Race(backtest, budget, max_memory_gb=memory, **options)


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
    readable: bool = False,
) -> KARC:
    """Race a portfolio of models on held-out data, and return the best, fitted on all the data.

    Where unlike models do about as well, the result forecasts their median. `model.attachments["tuning"]` holds the
    leader's `settings` and validation figures, and as `table` the text of all that was tried.

    Args:
        train: `(T,)` or `(T, *state)`, in memory or on disk, or a list of those.
        val: The same, to score on; it is never fitted on. Without it parts of `train` are held out for the race,
            and go back into the final fit.
        budget_seconds: For the search and the final fit together. One trial and that fit run however small it is.
        horizon: Minimise the error over this many steps. By default, maximise how long forecasts stay valid.
        max_history: The model can start from this many frames, and is scored from no more.
        seed: Of the random starts, and of the order in which candidates grow.
        max_memory_gb: For the fits and the data that they hold. By default, what is free.
        max_trials: Stop after this many. If they fit into the budget, the result is exactly repeatable.
        inputs: Known inputs `(T, n_inputs)` beside `train`, as for `KARC.fit`.
        val_inputs: Those beside `val`.
        device: Where the fits run, such as "cuda". By default, where `train` is.
        config_path: Where to write the winner's settings as a YAML config.
        checkpoint_path: Where to write the fitted model.
        progress: Called with each finished `Trial`.
        clock: What the budget is read from. With `time.process_time` it counts CPU time, whatever else is running.
        readable: Race only sparse polynomial laws, which `model.equations` prints. Of the limits, only
            `budget_seconds` then applies, and `progress` is not called.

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
    data = _checked(train, val, inputs, val_inputs)
    if flag("readable", readable):
        model = readable_model(*data, seconds=budget.seconds, clock=clock, seed=seed, device=_device(device, data[0]))
    else:
        options = {"seed": seed, "max_trials": max_trials, "progress": progress}
        race = _race(data, budget, horizon, max_history, max_memory_gb, device, **options)
        race.run(portfolio)
        model = finish(race)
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
    race = _race(_checked(train, val, inputs, val_inputs), budget, horizon, max_history, max_memory_gb)
    race.run(linear_portfolio)
    return finish(race)
