# @package _global_
corrector:
  name: fno
  width: 4
  modes: 12
  layers: 2
  dim: auto
  complex: auto
hparams:
  steps: 1500
  batch_size: 2
  learning_rate: 0.02
  k_start: 2
  k_end: 4
  warm_iterations: 0
  accelerate: fgmres   # H is not symmetric
  precision: 32
  validate_every: 250
