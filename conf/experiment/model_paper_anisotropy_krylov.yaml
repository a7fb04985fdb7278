# @package _global_
# Table 1 with five sweeps of the Krylov smoother.
defaults:
  - override /smoother: krylov
  - override /equation: anisotropy
  - override /corrector: paper
trainer:
  threads: 1
equation:
  test_rhs: product
  xi_range: [1.0e-5, 0.3]
smoother:
  polynomial: true
  sweeps: 5
hparams:
  warm_iterations: 0
  validation_systems: 4
  steps: 1200
  k_start: 1
  k_end: 2
  running_steps: 15
  learning_rate: 0.01
  validate_every: 400
  validation_iterations: 60
