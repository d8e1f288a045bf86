# A tuned echo state network on Kuramoto-Sivashinsky, L = 22.
model:
  class_path: karc_lightning.models.baselines.ESN
  init_args:
    units: 3000
    input_scaling: 0.5
    spectral_radius: 0.3
    bias_scaling: 1.0
    leak_rate: 1.0
    washout: 50
    input_degree: 2
    target: state
    solver: primal
    squares: false
    ridge: 1.0e-7
data:
  class_path: karc_datamodules.KuramotoSivashinskyDataModule
