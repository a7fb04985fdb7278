# @package _global_
# The shipped model for 2D waves with absorbing sides. The large grids teach it how much damping long paths need.
defaults:
  - override /equation: helmholtz_heterogeneous
trainer:
  threads: 1
recipe:
  passes: 4
corrector:
  terms: 4
hparams:
  steps: 3200
  learning_rate: 0.004   # with more passes, a higher rate makes them diverge in the first steps
  batch_size: 1
  k_start: 2
  k_end: 3
  warm_iterations: 8
  validate_every: 400
  validation_systems: 6
equation:
  varied: 0.5
  train_sizes: [128, 256, 192, 384, 128, 96, 192, 512]
