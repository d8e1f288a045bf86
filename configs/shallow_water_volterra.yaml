# VolterraRC on shallow water, η alone.
model:
  class_path: karc_lightning.models.baselines.VolterraRC
  init_args:
    target: increment
    nonlinearity: 0.1
    memory: 0.9
    washout: 50
    scaling: field
    ridge: 1.0e-11
data:
  class_path: karc_datamodules.ShallowWaterDataModule
