# 64 local reservoirs with one shared readout on Kuramoto-Sivashinsky, L = 200.
model:
  class_path: karc_lightning.models.baselines.ParallelESN
  init_args:
    units: 2000
    input_scaling: 1.0
    spectral_radius: 0.5
    bias_scaling: 1.0
    leak_rate: 1.0
    washout: 30
    reservoirs: 64
    overlap: 6
    input_degree: 1
    target: state
    solver: primal
    ridge: 1.0e-5
data:
  class_path: karc_datamodules.KuramotoSivashinskyDataModule
  init_args: {domain_extent: 200, n_train: 2500}
