# The KARC + FNO-2D hybrid on Navier-Stokes: 3 minutes of simulation, cached, then 20 of training on two cores.
# The learning rate follows the time limit, so --trainer.max_time 00:00:05:00 gives a finished, shorter run.
model:
  class_path: karc_lightning.KARCFNO
  init_args:
    coarse_size: 32
    velocity: true
    substeps: 22
    coarse_frames: 300
data:
  class_path: karc_datamodules.NavierStokesDataModule
  init_args:
    n_train: 160
    n_val: 16
    n_test: 32
    solver_resolution: 96
trainer:
  max_time: {minutes: 20}
  check_val_every_n_epoch: 5
  callbacks:
    # Or the epochs after the last validation would not be saved.
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {save_on_train_epoch_end: true}
