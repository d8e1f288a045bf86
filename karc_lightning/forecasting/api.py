"""`forecast`: from data to its continuation."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from karc_lightning._checks import real_number, whole_number
from karc_lightning._devices import usable_device
from karc_lightning.forecasting.angles import with_closed_angles, with_open_angles
from karc_lightning.forecasting.fitting import Request, choose_and_fit
from karc_lightning.forecasting.outcome import outcome_of
from karc_lightning.forecasting.outputs import check_size
from karc_lightning.forecasting.result import Forecast
from karc_lightning.forecasting.saved import Saved, matching, remember_source
from karc_lightning.forecasting.sources import is_table, open_source
from karc_lightning.forecasting.wall_clock import on_wall_clock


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
    steps, lines = whole_number("steps", steps), []
    if real_number("coverage", coverage) >= 1:
        raise ValueError(f"coverage is a share below 1, such as 0.9, not {coverage:g}.")

    def say(line: str) -> None:
        lines.append(line)
        if progress is not None:
            progress(line)

    try:
        saved, fit = None if model is None else Saved.of(model), None
        if saved and inputs is None and is_table(data):
            inputs = saved.inputs or None
        source = open_source(data, reading | {"angles": saved.angles if saved and not angles else angles or {}}, inputs)
        for note in source.recording.notes[:12] if data is not source.recording else ():
            say(note)
        check_size(source.recording, steps)
        recording = with_open_angles(source.recording, saved.names if saved else None)
        recording, steps, restore = on_wall_clock(recording, steps, say)
        if saved:
            recording = matching(saved, recording, say)
            model = saved.model if device is None else saved.model.to(usable_device(device))
        else:
            request = Request(
                steps=steps,
                budget_seconds=real_number("budget_seconds", budget_seconds),
                coverage=coverage,
                seed=whole_number("seed", seed, minimum=0) % 2**32,
                max_trials=None if max_trials is None else whole_number("max_trials", max_trials),
                max_memory_gb=None if max_memory_gb is None else real_number("max_memory_gb", max_memory_gb),
                device=usable_device(device),
            )
            fit = choose_and_fit(recording, request, say)
            model = fit.model
            remember_source(model, recording, source.recording.angles)
        outcome = with_closed_angles(restore(outcome_of(model, recording, steps, fit, say)), source.recording)
    except (ValueError, MemoryError) as error:
        if " --" in str(error) and not hasattr(error, "__notes__"):
            error.add_note("In Python, each flag is a keyword of forecast: --gaps split is gaps='split'.")
        raise
    for line in lines if progress is None else ():
        if line.startswith("Warning: "):
            warnings.warn(line.removeprefix("Warning: "), stacklevel=2)
    return Forecast(model, outcome, source, lines)
