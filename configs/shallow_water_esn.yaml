# A tuned echo state network on shallow water, η alone.
model:
  class_path: karc_lightning.models.baselines.ESN
  init_args:
    units: 5000
    input_scaling: 0.1
    spectral_radius: 0.9
    bias_scaling: 1.0
    leak_rate: 1.0
    washout: 100
    scaling: field
    solver: dual
    target: state
    ridge: 1.0e-9
data:
  class_path: karc_datamodules.ShallowWaterDataModule
