# @package _global_
defaults:
  - override /smoother: none
corrector:
  name: incomplete_cholesky
  width: 8
  rounds: 1
post_smooth: false
hparams:
  steps: 600
  batch_size: 2
  learning_rate: 0.01
  k_start: 4
  k_end: 20
  warm_iterations: 0
  accelerate: cg
  precision: 32
  validate_every: 200
  validation_iterations: 400
