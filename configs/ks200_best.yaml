# Kuramoto-Sivashinsky, L = 200: three shift-invariant stages.
model:
  class_path: karc_lightning.KARC
  init_args:
    basis: monomial
    n_basis: 5
    delays: 10
    order: 1
    target: state
    readout: periodic
    stages: 3
    linear_memory: false
    solver: qr
    ridge: auto
    validation_steps: 150
data:
  class_path: karc_datamodules.KuramotoSivashinskyDataModule
  init_args: {domain_extent: 200, n_train: 10000}
