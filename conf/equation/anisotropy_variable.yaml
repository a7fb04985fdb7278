# @package _global_
equation:
  name: anisotropy_variable
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: null
  test_sizes: null
  xi_range: [2.0e-3, 0.2]
  test_xi: [1.0e-2]
post_smooth: true
hparams:
  batch_size: 2
  learning_rate: 0.01
  k_start: 3
  k_end: 4
  accelerate: cg
  warm_iterations: 4
  precision: 32
recipe:
  form: windows
  sweeps: 2
  omega: 0.85
  safe: true
  terms: 4
