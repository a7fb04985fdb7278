# @package _global_
# Table 2 with Jacobi.
defaults:
  - override /equation: anisotropy_rotated
  - override /corrector: paper
trainer:
  threads: 1
equation:
  test_rhs: product
hparams:
  validation_systems: 5
  k_start: 1
  k_end: 6
  running_steps: 20
  running_from: 0.6
  margin: 0.05
  validate_every: 500
  validation_iterations: 200
  steps: 5000
