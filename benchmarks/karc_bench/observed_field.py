"""`tune` on 576 hours of an observed field `(hours, y, x)`, scored over the next day from every later hour.

python -m karc_bench.observed_field OUT.json era5_t2m_uk_2019_03.npy
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

from karc_lightning import tune
from karc_lightning.tuning import linear_autoregression

TRAIN, DAY, HISTORY, SECONDS = 576, 24, 72, 60


def main(output: str, path: str) -> None:
    field = np.load(path).astype(float)
    starts = np.arange(TRAIN, len(field) - DAY + 1)[:, None]
    history, truth = field[starts + np.arange(-HISTORY, 0)], field[starts + np.arange(DAY)]
    model = tune(field[:TRAIN], horizon=DAY, budget_seconds=SECONDS, clock=time.process_time)
    forecasts = {
        "KARC": model.forecast(history, DAY).numpy(),
        "linear autoregression on every point": linear_autoregression(field[:TRAIN], horizon=DAY)
        .forecast(history, DAY)
        .numpy(),
        "repeating yesterday": history[:, -DAY:],
        "the mean of the last three days": history.reshape(len(starts), 3, DAY, *field.shape[1:]).mean(1),
        "persistence": history[:, -1:],
    }
    errors = {name: np.sqrt(np.square(values - truth).mean((1, 2, 3))) for name, values in forecasts.items()}
    print(model.attachments["tuning"], {name: np.sqrt(np.square(values).mean()) for name, values in errors.items()})
    rounded = {name: values.round(4).tolist() for name, values in errors.items()}
    Path(output).write_text(json.dumps({"settings": model.attachments["tuning"]["settings"], "rmse": rounded}), "utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
