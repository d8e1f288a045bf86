# The double scroll at the paper's size: 1,891 features.
model:
  class_path: karc_lightning.KARC
  init_args:
    basis: fourier
    n_basis: 20
    basis_options: {period: 2.2}
    delays: 1
    order: 2
    ridge: auto
data:
  class_path: karc_datamodules.DoubleScrollDataModule
