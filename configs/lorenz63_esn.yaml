# A tuned echo state network on Lorenz63.
model:
  class_path: karc_lightning.models.baselines.ESN
  init_args:
    units: 500
    input_scaling: 0.5
    spectral_radius: 0.003
    bias_scaling: 1.0
    leak_rate: 0.75
    washout: 50
    solver: qr
    squares: false
    ridge: 1.0e-30
data:
  class_path: karc_datamodules.Lorenz63DataModule
