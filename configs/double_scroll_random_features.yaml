# Random two-layer MLP features on the double scroll.
model:
  class_path: karc_lightning.models.baselines.RandomFeatures
  init_args:
    units: 1000
    input_scaling: 1.0
    hidden_scaling: 2.0
    bias_scaling: 0.3
    delays: 1
    target: state
    solver: primal
    ridge: 1.0e-6
data:
  class_path: karc_datamodules.DoubleScrollDataModule
