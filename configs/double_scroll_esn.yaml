# A tuned echo state network on the double scroll.
model:
  class_path: karc_lightning.models.baselines.ESN
  init_args:
    units: 3000
    input_scaling: 4.0
    spectral_radius: 0.1
    bias_scaling: 1.0
    leak_rate: 0.75
    washout: 50
    solver: primal
    squares: false
    ridge: 1.0e-7
data:
  class_path: karc_datamodules.DoubleScrollDataModule
