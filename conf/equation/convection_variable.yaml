# @package _global_
defaults:
  - override /smoother: gauss_seidel
equation:
  name: convection_variable
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: null
  test_sizes: null
  epsilon_range: [5.0e-5, 0.1]
  test_epsilon: [1.0e-2, 1.0e-4]
  test_wind: recirculating   # or random
  scheme: upwind             # or central
post_smooth: true
hparams:
  batch_size: 2
  learning_rate: 0.01
  k_start: 3
  k_end: 4
  accelerate: fgmres
  warm_iterations: 4
  precision: 32
recipe:
  form: windows
  sweeps: 2
  omega: 0.85
  safe: true
