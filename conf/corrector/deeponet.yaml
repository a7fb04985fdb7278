# @package _global_
defaults:
  - override /smoother: jacobi
corrector:
  name: deeponet
  modes: 16
  width: 16
post_smooth: true
hparams:
  steps: 2000
  batch_size: 4
  learning_rate: 0.002
  k_start: 3
  k_end: 5
  warm_iterations: 0
  accelerate: fgmres
  precision: 32
  validate_every: 250
recipe:
  sweeps: 6
  omega: 0.8
