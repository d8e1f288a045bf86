# Lorenz63, told its symmetry.
model:
  class_path: karc_lightning.KARC
  init_args:
    basis: chebyshev
    n_basis: 5
    delays: 2
    order: 2
    symmetries: [{sign: [-1, -1, 1]}]
    ridge: auto
data:
  class_path: karc_datamodules.Lorenz63DataModule
