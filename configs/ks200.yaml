# Kuramoto-Sivashinsky, L = 200: first-order KARC, its readout shared over the 512 points.
model:
  class_path: karc_lightning.KARC
  init_args:
    basis: chebyshev
    n_basis: 6
    delays: 24
    order: 1
    target: state
    readout: periodic
    ridge: 1.0e-4
data:
  class_path: karc_datamodules.KuramotoSivashinskyDataModule
  init_args: {domain_extent: 200, n_train: 10000}
