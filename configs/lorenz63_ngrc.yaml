# NG-RC on Lorenz63 at the paper's size: 28 features.
model:
  class_path: karc_lightning.models.baselines.NGRC
  init_args:
    delays: 2
    order: 2
    stride: 1
    scaling: auto
    solver: qr
    ridge: 1.0e-8
data:
  class_path: karc_datamodules.Lorenz63DataModule
