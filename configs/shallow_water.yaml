# Shallow water, η alone, at the paper's size: 98,305 features, through the dual solver.
model:
  class_path: karc_lightning.KARC
  init_args:
    basis: fourier
    n_basis: 4
    delays: 6
    order: 1
    target: state
    solver: dual
    ridge: 1.0e-8
data:
  class_path: karc_datamodules.ShallowWaterDataModule
