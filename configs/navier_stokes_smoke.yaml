# A check that the hybrid runs, in under a minute: a viscous, strongly stirred flow on a small grid, and a tiny refiner.
model:
  class_path: karc_lightning.KARCFNO
  init_args:
    coarse_size: 12
    velocity: true
    substeps: 6
    coarse_frames: 60
    modes: 8
    width: 8
    layers: 2
    rollout_steps: 2
data:
  class_path: karc_datamodules.NavierStokesDataModule
  init_args:
    n_train: 10
    n_val: 2
    n_test: 4
    lead_in: 6
    horizon: 6
    resolution: 32
    viscosity: 0.001
    initial_variance: 20000
trainer:
  max_time: {seconds: 5}
  check_val_every_n_epoch: 5
  log_every_n_steps: 10
  callbacks:
    # Or the epochs after the last validation would not be saved.
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {save_on_train_epoch_end: true}
