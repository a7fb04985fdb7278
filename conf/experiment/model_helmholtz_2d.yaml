# @package _global_
# The shipped model for 2D waves with absorbing sides. The large grid teaches it how much damping long paths need.
defaults:
  - override /equation: helmholtz_heterogeneous
trainer:
  threads: 1
corrector:
  terms: 4
hparams:
  steps: 2800
  batch_size: 1
  learning_rate: 0.007
  validate_every: 560
  validation_systems: 6
  warm_iterations: 16
equation:
  train_sizes: [96, 128, 192, 128, 256, 128, 96, 448]
