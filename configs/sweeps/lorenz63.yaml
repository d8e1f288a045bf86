# A Weights & Biases sweep: `wandb sweep configs/sweeps/lorenz63.yaml`, then the `wandb agent` line that it prints.
# The ridge is not swept, because every fit searches it without another pass over the data.
name: karc-lorenz63
method: bayes
run_cap: 30
metric:
  name: val/vpt_lyapunov
  goal: maximize
parameters:
  model.basis:
    values: [chebyshev, fourier, bspline]
  model.n_basis:
    values: [4, 6, 8]
  model.delays:
    values: [1, 2, 3]
  model.order:
    value: 2
  model.ridge:
    value: auto
command:
  - karc
  - fit
  - --model=karc_lightning.KARC
  - --data=karc_datamodules.Lorenz63DataModule
  - --trainer.logger=WandbLogger
  - ${args}
