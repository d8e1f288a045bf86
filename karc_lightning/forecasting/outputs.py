"""The files that a forecast is saved to."""

import math
from pathlib import Path

import numpy as np

from karc_datamodules.files import Recording
from karc_datamodules.files.writer import check_destination, check_format
from karc_lightning._memory import free_memory, refuse_if_larger

_BYTES_PER_VALUE = 160  # the forecast, its bounds, and their cells as text


class Outputs:
    """Refuses now what would otherwise fail after the fit, or destroy one of `sources`."""

    def __init__(self, forecast: Path, model: Path | None = None, *, sources: list[Path | None]) -> None:
        self.forecast, self.model = forecast.expanduser(), model and model.expanduser()
        read = [path.expanduser() for path in sources if path]
        check_destination(self.forecast, *read)
        check_format(self.forecast)
        self.intervals, self.plot = (self.forecast.with_suffix(end) for end in (f".intervals{forecast.suffix}", ".png"))
        for path in filter(None, (self.intervals, self.plot, self.model)):
            check_destination(path, *read)
        if self.model and self.model.resolve() in (p.resolve() for p in (self.forecast, self.intervals, self.plot)):
            raise ValueError(f"--save-model {self.model} is where the forecast goes. Name it like model.ckpt.")


def check_size(recording: Recording, steps: int, path: Path = Path("forecast.npy")) -> None:
    """Refuse a forecast that memory, the calendar or `path` cannot hold, or that goes past the known inputs."""
    for index in recording.ends if recording.inputs else ():
        if (ahead := len(recording.inputs[index]) - len(recording.trajectories[index])) < steps:
            which = f" of series {recording.labels[index]}" if recording.labels else ""
            raise ValueError(
                f"Forecasting {steps:,} steps needs the inputs of each, but {ahead:,} rows{which} after the last state "
                "have them. Add rows with inputs and an empty state"
                + (f", or lower --steps to {ahead:,}." if ahead else ".")
            )
    for mask in (recording.observed[index] for index in recording.ends if not recording.inputs):
        lags = [] if mask is None or steps < 4 else np.argmax(mask[::-1], axis=0).ravel()
        if recording.columns and set(lags) == {0, steps}:
            raise ValueError(
                f"Some columns end {steps:,} rows before the others. If the others drive them and are known ahead, "
                "name those with --input. If values are only missing, forecast one step more or fewer."
            )
    values = steps * len(recording.ends) * math.prod(recording.state_shape)
    fix = "Lower --steps, or choose fewer variables."
    refuse_if_larger(values * _BYTES_PER_VALUE, free_memory(), f"A forecast of {values:,} values", fix)
    check_format(path, recording, steps)
