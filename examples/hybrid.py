"""Fit the KARC + FNO-2D hybrid on a small Navier-Stokes flow, and compare it with its coarse part alone.

Needs the `fno` extra, and takes under a minute on a CPU.
"""

import numpy as np
from lightning import Trainer

from karc_datamodules import NavierStokesDataModule
from karc_lightning import KARCFNO


def main() -> None:
    data = NavierStokesDataModule(
        n_train=24, n_val=0, n_test=8, lead_in=2, horizon=6, resolution=32, viscosity=1e-3, initial_variance=2e4
    )
    model = KARCFNO(
        coarse_size=12, velocity=True, substeps=6, coarse_frames=128, modes=10, width=12, layers=2, rollout_steps=1
    )
    trainer = Trainer(max_steps=300, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(model, data)
    trainer.save_checkpoint("hybrid.ckpt")

    model = KARCFNO.load_from_checkpoint("hybrid.ckpt")
    history, truth = np.split(np.stack(data.splits.test), [data.lead_in], axis=1)
    forecasts = {
        "persistence": history[:, -1:],
        "KARC alone": model.coarse_forecast(history, steps=6).numpy(),
        "hybrid": model.forecast(history, steps=6).numpy(),
    }
    for name, forecast in forecasts.items():
        print(f"{name:<12} relative L2 error {np.linalg.norm(forecast - truth) / np.linalg.norm(truth):.3f}")


if __name__ == "__main__":
    main()
