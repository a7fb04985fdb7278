# @package _global_
# Section 4.3 on 255² unknowns, for wavenumbers around 125.
defaults:
  - override /equation: helmholtz
  - override /corrector: paper
trainer:
  threads: 1
equation:
  test_kappa: [125]
  test_sizes: [256]
  kappa_h_range: [0.47, 0.505]
  train_rhs: own
hparams:
  warm_iterations: 0
  validation_systems: 2
  batch_size: 1
  steps: 3000
  k_start: 4
  k_end: 8
  running_steps: 100
  learning_rate: 0.003
  validate_every: 500
  validation_iterations: 500
  validation_rtol: 1.0e-2
