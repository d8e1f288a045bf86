# The double scroll, told its symmetry and that the diodes see V1 - V2.
model:
  class_path: karc_lightning.KARC
  init_args:
    basis: fourier
    n_basis: 14
    basis_options: {period: 3.0}
    delays: 1
    order: 2
    target: state
    stages: 3
    symmetries: [sign]
    combinations: [[1, -1, 0]]
    noise: 3.0e-7
    solver: qr
    ridge: auto
data:
  class_path: karc_datamodules.DoubleScrollDataModule
