# @package _global_
corrector:
  name: graph
  width: 16
  layers: 20
  rounds: 1
hparams:
  steps: 600
  batch_size: 2
  learning_rate: 0.01
  k_start: 2
  k_end: 4
  warm_iterations: 0
  accelerate: fgmres   # H is not symmetric
  precision: 32
  validate_every: 250
