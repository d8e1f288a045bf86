"""Fit on a table, test on its end, and write the next two years in the same layout.

Run `python examples/own_file.py [FILE]`. Without a file it makes one, as a German spreadsheet would save it.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from lightning import Trainer

from karc_datamodules import FileDataModule
from karc_datamodules.files import write_forecast
from karc_lightning import KARC

STEPS = 24


def sample_file() -> Path:
    months = np.arange(600)
    level = 10 + 3 * np.sin(2 * np.pi * months / 12) + np.sin(2 * np.pi * months / 53)
    level += np.random.default_rng(0).normal(scale=0.05, size=len(months))
    dates = pd.date_range("1975-01-01", periods=len(months), freq="MS").strftime("%d.%m.%Y")
    path = Path("outputs/river.csv")
    path.parent.mkdir(exist_ok=True)
    pd.DataFrame({"Datum": dates, "Höhe": level}).to_csv(path, sep=";", decimal=",", index=False, encoding="cp1252")
    return path


def main() -> None:
    path = Path(sys.argv[1]) if len(sys.argv) > 1 else sample_file()
    data = FileDataModule(path, reading={"gaps": "interpolate"}, horizon=STEPS, val_fraction=0, test_fraction=0.2)
    model = KARC(basis="chebyshev", n_basis=2, delays=24, order=1)
    trainer = Trainer(logger=False, enable_checkpointing=False)
    trainer.fit(model, data)
    (scores,) = trainer.test(model, data)
    print(f"The normalised error over ten steps is {scores['test/nrmse']:.3f}.")

    output = Path("outputs") / f"{path.stem}-forecast.csv"
    write_forecast(output, data.recording, model.forecast(data.recording.trajectories[-1], STEPS))
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
