# Kuramoto-Sivashinsky, L = 22: three shift-invariant stages.
model:
  class_path: karc_lightning.KARC
  init_args:
    basis: monomial
    n_basis: 4
    delays: 16
    order: 1
    target: state
    readout: periodic
    stages: 3
    linear_memory: false
    solver: qr
    ridge: auto
    validation_steps: 600
data:
  class_path: karc_datamodules.KuramotoSivashinskyDataModule
