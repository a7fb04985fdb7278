# @package _global_
corrector:
  name: unet
  width: 8
  levels: 5
  dim: auto
  complex: auto
hparams:
  steps: 2000
  batch_size: 2
  learning_rate: 0.005
  k_start: 2
  k_end: 4
  warm_iterations: 0
  accelerate: fgmres   # H is not symmetric
  precision: 32
  validate_every: 250
