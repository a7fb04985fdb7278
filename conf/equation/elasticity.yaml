# @package _global_
equation:
  name: elasticity
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: null
  test_sizes: null
  void_range: [1.0e-4, 1.0]
post_smooth: true
hparams:
  steps: 400
  batch_size: 1
  learning_rate: 0.01
  k_start: 3
  k_end: 3
  warm_iterations: 6
  accelerate: cg
recipe:
  form: windows
  sweeps: 2
  omega: 0.85
  safe: true
