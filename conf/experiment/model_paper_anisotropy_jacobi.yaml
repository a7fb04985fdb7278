# @package _global_
# Table 1 with Jacobi. The margin keeps it stable between the strengths that it meets in training.
defaults:
  - override /equation: anisotropy
  - override /corrector: paper
trainer:
  threads: 1
equation:
  test_rhs: product
  xi_range: [1.0e-4, 0.2]
hparams:
  validation_systems: 12
  k_start: 1
  k_end: 6
  running_steps: 10
  running_from: 0.5
  margin: 0.25
  validate_every: 1000
  validation_iterations: 200
  steps: 6000
  batch_size: 3
