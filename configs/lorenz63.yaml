# Lorenz63 at the paper's size: 495 features and the constant.
model:
  class_path: karc_lightning.KARC
  init_args:
    basis: chebyshev
    n_basis: 5
    delays: 2
    order: 2
    ridge: auto
data:
  class_path: karc_datamodules.Lorenz63DataModule
