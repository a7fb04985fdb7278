# @package _global_
# Table 1 with Chebyshev and alpha = n - 1.
defaults:
  - override /smoother: chebyshev
  - override /equation: anisotropy
  - override /corrector: paper
trainer:
  threads: 1
equation:
  test_rhs: product
  train_rhs: product
  xi_range: [1.0e-5, 0.3]
smoother:
  alpha: grid
hparams:
  warm_iterations: 0
  validation_systems: 4
  steps: 1500
  k_start: 3
  k_end: 6
  running_steps: 15
  margin: 0.1
  learning_rate: 0.005
  validate_every: 500
  validation_iterations: 300
