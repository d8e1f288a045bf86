# Kuramoto-Sivashinsky, L = 200: a rate whose wavenumbers are tied. Each weight finds a λ of its own.
model:
  class_path: karc_lightning.KARC
  init_args:
    basis: monomial
    n_basis: 1
    delays: 1
    order: 2
    readout: periodic
    substeps: 12
    derivatives: 10
    ridge: auto
data:
  class_path: karc_datamodules.KuramotoSivashinskyDataModule
  init_args: {domain_extent: 200, n_train: 10000}
