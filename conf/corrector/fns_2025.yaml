# @package _global_
defaults:
  - override /smoother: jacobi
corrector:
  name: fns_2025
  width: 16
  window: true   # false is the published form
post_smooth: false
hparams:
  steps: 2000
  batch_size: 4
  learning_rate: 0.002
  k_start: 3
  k_end: 6
  warm_iterations: 0
  accelerate: none
  precision: 32
  validate_every: 250
recipe:
  sweeps: 10
  omega: 0.75
