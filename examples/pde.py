"""Forecast the Kuramoto-Sivashinsky equation with a shift-invariant readout in three stages."""

from lightning import Trainer

from karc_datamodules import KuramotoSivashinskyDataModule
from karc_lightning import KARC

data = KuramotoSivashinskyDataModule(n_train=3000, n_starts=4, horizon=1200)
model = KARC(basis="monomial", n_basis=4, delays=8, ridge=1e-9, readout="periodic", stages=3, linear_memory=False)
trainer = Trainer(default_root_dir="outputs")
trainer.fit(model, data)
(scores,) = trainer.test(model, data)
print(f"The forecasts stay valid for {scores['test/vpt_lyapunov']:.1f} Lyapunov times.")
print(f"Space-time pictures are in {trainer.log_dir}/report.")
