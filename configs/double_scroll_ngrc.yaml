# NG-RC on the double scroll at the paper's size: 63 features.
model:
  class_path: karc_lightning.models.baselines.NGRC
  init_args:
    delays: 2
    order: [1, 3]
    stride: 2
    scaling: auto
    solver: qr
    ridge: 1.0e-4
data:
  class_path: karc_datamodules.DoubleScrollDataModule
