# Kuramoto-Sivashinsky, L = 22, at the paper's size: 12,801 features.
model:
  class_path: karc_lightning.KARC
  init_args:
    basis: chebyshev
    n_basis: 10
    delays: 20
    order: 1
    target: state
    ridge: 1.0e-6
data:
  class_path: karc_datamodules.KuramotoSivashinskyDataModule
