# @package _global_
# Section 4.3 on 63² unknowns, for wavenumbers around 25.
defaults:
  - override /equation: helmholtz
  - override /corrector: paper
trainer:
  threads: 1
equation:
  test_kappa: [25]
  test_sizes: [64]
  kappa_h_range: [0.37, 0.41]
  train_rhs: own
hparams:
  warm_iterations: 0
  validation_systems: 4
  batch_size: 2
  steps: 4000
  k_start: 10
  k_end: 10
  running_steps: 40
  learning_rate: 0.003
  validate_every: 400
  validation_iterations: 400
  validation_rtol: 1.0e-3
