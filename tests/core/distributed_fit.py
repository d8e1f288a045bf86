"""Fits every kind of closed-form model under DDP; run as a script with the number of processes."""

import sys

import numpy as np
import torch
from contract_models import MODELS, wave
from core_reference import quiet_trainer
from lightning.pytorch.callbacks import LambdaCallback
from scipy.signal import lfilter
from torch.utils.data import DataLoader

from karc_datamodules import TrajectoryDataModule
from karc_lightning import KARC

DATA = wave(330)


def stop_and_resume(options):
    data, model = TrajectoryDataModule(DATA, segment_length=30), MODELS["primal"](ridge=1e-3)
    stop = LambdaCallback(on_train_batch_end=lambda trainer, *_: setattr(trainer, "should_stop", True))
    stopped = quiet_trainer(callbacks=[stop], **options)
    stopped.fit(model, data)
    assert not model.is_fitted
    stopped.save_checkpoint("midway.ckpt")
    model = MODELS["primal"](ridge=1e-3)
    quiet_trainer(**options).fit(model, data, ckpt_path="midway.ckpt")
    return model


def fit_all(devices):
    """Each model's forecast, ridge and validation score. 7 segments and 5 starts divide by neither 2 nor 3."""
    options = {"devices": devices, "strategy": "ddp"} if devices > 1 else {}
    results = {}
    for name, make in MODELS.items():
        for source in ("val", "tail", "loader"):
            model, trainer = make(ridge=1e-3 if source == "loader" else "auto"), quiet_trainer(**options)
            if source == "loader":
                trainer.fit(model, DataLoader(DATA[:329].reshape(7, 47, -1), batch_size=2))
            else:
                val = wave(70, seed=1) if source == "val" else None
                trainer.fit(model, TrajectoryDataModule(DATA, val, segment_length=50, n_starts=5, horizon=10))
            score = float(trainer.callback_metrics.get("val/nrmse", 0))
            results[f"{name}, {source}"] = (model.forecast(DATA, 3), model.fitted_ridge, score)
    one_segment = MODELS["qr"](ridge=1e-3)
    quiet_trainer(**options).fit(one_segment, TrajectoryDataModule(DATA, wave(70, seed=1), n_starts=1))
    results["fewer segments than processes"] = (one_segment.forecast(DATA, 3), 1e-3, 0.0)
    results["stopped and resumed"] = (stop_and_resume(options).forecast(DATA, 3), 1e-3, 0.0)
    seen = wave(400)[:, :2] + 0.1 * np.random.default_rng(2).normal(size=(400, 2))
    for name, val in (("val", seen[330:]), ("tail", None)):
        refined = KARC("chebyshev", 2, combinations=1, substeps=1, refine_steps=25, filtered=True, max_solves=4)
        quiet_trainer(**options).fit(refined, TrajectoryDataModule(seen[:330], val, segment_length=50))
        assert "solver" in refined._method.stages[0]
        results[f"refined, {name}"] = (refined.forecast(DATA[:, :2], 3), refined.fitted_ridge, 0.0)
    push = np.random.default_rng(3).normal(size=(330, 1))
    level = np.tanh(lfilter([0, 0.5], [1, -1.2, 0.5], push, axis=0)) + 0.2 * (seen - wave(400)[:, :2])[:330, :1]
    for name, hidden, data, inputs in (
        ("hidden", KARC("sigmoid", 2, states=2, combinations=2, max_solves=6), level, push),
        ("components", KARC("monomial", 1, 3, 2, 3.0, states=2, max_solves=6), DATA[:, :2], None),
    ):
        quiet_trainer(**options).fit(hidden, TrajectoryDataModule(data, inputs=inputs, segment_length=50))
        assert "solver" in hidden._method.stages[0], name
        future = hidden.forecast(data[:30], 20, inputs=None if inputs is None else inputs[:50])
        results[name] = (future, hidden.fitted_ridge, 0.0)
    rate = KARC("monomial", 1, 1, 2, readout="periodic", substeps=2, derivatives=2)
    quiet_trainer(**options).fit(rate, TrajectoryDataModule(DATA, segment_length=50))
    results["a field's rate"] = (rate.forecast(DATA, 3), rate.fitted_ridge, 0.0)
    return results, trainer.global_rank


if __name__ == "__main__":
    fitted, rank = fit_all(int(sys.argv[1]))
    torch.save(fitted, f"rank{rank}.pt")
