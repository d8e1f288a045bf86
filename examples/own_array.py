"""Fit KARC on an array of your own with a plain Trainer, forecast, and reload the checkpoint."""

import numpy as np
from lightning import Trainer
from scipy.integrate import solve_ivp

from karc_datamodules import TrajectoryDataModule
from karc_lightning import KARC
from karc_lightning.metrics import valid_prediction_time


def roessler(_, state):
    x, y, z = state
    return [-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)]


times = np.arange(0, 700, 0.1)
series = solve_ivp(roessler, (0, 700), [1, 1, 0], "DOP853", times, rtol=1e-11, atol=1e-11).y.T  # (time, 3)
train, val, test = series[:4000], series[4000:5000], series[5000:]

model = KARC(basis="chebyshev", n_basis=3, delays=2, order=2)
trainer = Trainer(default_root_dir="outputs")
trainer.fit(model, TrajectoryDataModule(train, val=val))

model = KARC.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
future = model.forecast(val, steps=len(test))
steps, limited = valid_prediction_time(future[None], test[None])
print(f"λ = {model.fitted_ridge:g}; the forecast is valid for {'at least ' if limited else ''}{int(steps)} steps.")
