"""What `forecast` returns."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from karc_datamodules.files.writer import write_forecast, write_intervals
from karc_lightning.forecasting.outputs import Outputs
from karc_lightning.reporting.canvas import save_figure
from karc_lightning.reporting.outcome import Outcome, draw


class Forecast:
    """The next frames, and how far to trust them. As text it is the report that `karc forecast` prints.

    Attributes:
        values: The forecast, of the kind that the data was. A table keeps its columns, ids and dtypes, and its time
            continues. A table in a file gives a DataFrame, and any other file an array.
        lower: The lower ends of the prediction intervals, likewise; -inf where no errors were measured.
        upper: Their upper ends.
        trusted_steps: For how many steps the forecast can be trusted. None for a model that has no intervals.
        model: The fitted model, which `forecast(newer_data, steps, model=...)` takes.
    """

    def __init__(self, model: Any, outcome: Outcome, like_data: Callable[[np.ndarray], Any], report: list[str]) -> None:
        self.model, self.trusted_steps, self._outcome, self._report = model, outcome.trusted_steps, outcome, report
        values, bounds, on_grid = outcome.values, outcome.bounds, outcome.recording.restore
        lower, upper = (np.full_like(values, end) for end in (-np.inf, np.inf)) if bounds is None else bounds
        self.values, self.lower, self.upper = (like_data(on_grid(part).copy()) for part in (values, lower, upper))

    def __repr__(self) -> str:
        return "\n".join(self._report).strip()

    def plot(self) -> Figure:
        """The end of the data and the forecast; below, how such forecasts did on held-out data."""
        return draw(self._outcome)

    def save(self, path: str | os.PathLike[str]) -> list[Path]:
        """Write the forecast to a .csv, .tsv, .txt, .xlsx, .npy or .npz, and its intervals and plot beside it.

        Returns:
            The files that were written.
        """
        outputs, outcome = Outputs(Path(path), sources=[self._outcome.recording.path]), self._outcome
        write_forecast(outputs.forecast, outcome.recording, outcome.values)
        if outcome.bounds is not None:
            write_intervals(outputs.intervals, outcome.recording, *outcome.bounds)
        elif outputs.intervals.exists():
            warnings.warn(f"{outputs.intervals} is from an earlier forecast.", stacklevel=2)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
            save_figure(self.plot(), outputs.plot)
        return [outputs.forecast, *[outputs.intervals] * (outcome.bounds is not None), outputs.plot]
