# Shallow water, η alone: a linear 3 × 3 stencil that learns the walls.
model:
  class_path: karc_lightning.KARC
  init_args:
    basis: monomial
    n_basis: 1
    delays: 12
    stride: 6
    order: 1
    target: increment
    readout: stencil
    stencil_radius: 1
    boundary: walls
    conserve: true
    solver: primal
    ridge: auto
    validation_steps: 300
data:
  class_path: karc_datamodules.ShallowWaterDataModule
  init_args: {horizon: 2000, other_bumps: true}
