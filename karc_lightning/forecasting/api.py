"""`forecast`: from data to its continuation."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from karc_lightning._checks import real_number, whole_number
from karc_lightning._devices import usable_device
from karc_lightning.diagnostics.intervals import checked_coverage
from karc_lightning.forecasting.angles import with_closed_angles, with_open_angles
from karc_lightning.forecasting.continuation import continued
from karc_lightning.forecasting.fitting import choose_and_fit
from karc_lightning.forecasting.outputs import check_size
from karc_lightning.forecasting.prepare import Task, end_of
from karc_lightning.forecasting.report import report
from karc_lightning.forecasting.result import Forecast
from karc_lightning.forecasting.saved import Saved, remember_source
from karc_lightning.forecasting.sources import open_source
from karc_lightning.forecasting.wall_clock import on_wall_clock
from karc_lightning.reporting.outcome import Outcome


def forecast(
    data: Any,
    steps: int,
    *,
    inputs: Any = None,
    angles: Mapping[str, float] | None = None,
    model: Any = None,
    budget_seconds: float = 20.0,
    coverage: float = 0.9,
    seed: int = 0,
    max_trials: int | None = None,
    max_memory_gb: float | None = None,
    device: Any = None,
    progress: Callable[[str], None] | None = None,
    **reading: Any,
) -> Forecast:
    """Choose a model for `data`, score it on frames that it has not seen, and forecast the next `steps` frames.

    This is what `karc forecast` runs. Print the result for the scores and for how far to trust it.

    Args:
        data: A path; a table or series of pandas, polars or Arrow; an xarray object; an array `(T,)` or
            `(T, *state)`; or a list of any but paths. Missing values are estimated, and uneven times put on a grid.
        steps: How many frames to forecast. The search minimises the error over that many.
        inputs: What drives the data and is known ahead: the names of a table's columns, whose last `steps` rows then
            have no state; or an array `(T + steps, n_inputs)`, or a list of those. A row acts on its own frame.
        angles: The columns that wrap around, each with its period, as in {"direction": 360}. An array's go by index.
        model: A fitted model, or the path of a checkpoint. Nothing is fitted then.
        budget_seconds: For choosing, scoring and fitting the model.
        coverage: The share of true values that the intervals should hold.
        seed: Of the search.
        max_trials: End the search after this many models, which makes it repeatable.
        max_memory_gb: For the fits. By default, what is free.
        device: Where the fits run, such as "cuda". By default, the CPU.
        progress: Called with each line of the report as it is made, such as `print`.
        **reading: The options of `read_file`, such as `gaps="split"` or `variable=["x", "y"]`.

    Examples:
        >>> import numpy as np
        >>> result = forecast(np.sin(0.3 * np.arange(200)), steps=10, max_trials=2)
        >>> np.allclose(result.values, np.sin(0.3 * np.arange(200, 210)), atol=1e-4), result.trusted_steps
        (True, 10)
    """
    steps, coverage, lines = whole_number("steps", steps), checked_coverage(coverage), []

    def say(line: str) -> None:
        lines.append(line)
        if progress is not None:
            progress(line)

    try:
        saved = model if model is None or isinstance(model, Saved) else Saved(model)
        if saved and inputs is None and (isinstance(data, str | os.PathLike) or hasattr(type(data), "columns")):
            inputs = saved.inputs or None
        given, restore = open_source(data, reading | {"angles": angles or (saved.angles if saved else {})}, inputs)
        for note in given.notes[:12] if data is not given else ():
            say(note)
        check_size(given, steps)
        recording, leads = on_wall_clock(with_open_angles(given, saved.names if saved else None), steps, say)
        if saved is None:
            limits = {
                "seed": whole_number("seed", seed, minimum=0) % 2**32,
                "max_trials": None if max_trials is None else whole_number("max_trials", max_trials),
                "max_memory_gb": None if max_memory_gb is None else real_number("max_memory_gb", max_memory_gb),
            }
            seconds = real_number("budget_seconds", budget_seconds)
            task = Task(recording, int(leads.max()) + 1, seconds, usable_device(device), limits, say)
            blend, _, held = choose_and_fit(task, coverage)
            remember_source(blend, recording, given.angles)
            scores, saved = report(task, blend, held), Saved(blend)
        elif device is not None:
            saved.model.to(usable_device(device))
        recording, places = saved.matching(recording, say)
        if model is not None:
            scores, which = ({}, {}), saved.called.replace("The model", "that model")
            say(f"Forecasting with {which}. There is no held-out error, since the model may have seen this data.")
        history = end_of(given, given.ends[-1], 0, saved.model.history_length).states
        outcome = Outcome(given, history, *continued(saved.model, recording, places, leads, say), *scores)
    except (ValueError, MemoryError) as error:
        if " --" in str(error) and not hasattr(error, "__notes__"):
            error.add_note("In Python, each flag is a keyword of forecast: --gaps split is gaps='split'.")
        raise
    for line in lines if progress is None else ():
        if line.startswith("Warning: "):
            warnings.warn(line.removeprefix("Warning: "), stacklevel=2)
    return Forecast(saved.model, with_closed_angles(outcome, recording.names), restore, lines)
