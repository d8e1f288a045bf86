# The KARC + FNO-2D hybrid at the FNO paper's size, for a GPU. These settings are scaled up from navier_stokes_cpu, not tuned.
model:
  class_path: karc_lightning.KARCFNO
  init_args:
    coarse_size: 32
    velocity: true
    substeps: 24
    coarse_frames: 3000
    folds: 4
    history: 2
    modes: 20
    width: 32
    rollout_steps: 5
    batch_size: 32
    learning_rate: 0.003
data:
  class_path: karc_datamodules.NavierStokesDataModule
  init_args:
    n_train: 1000
    n_val: 40
    n_test: 200
    solver_resolution: 256
trainer:
  max_time: {minutes: 120}
