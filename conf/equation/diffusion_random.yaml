# @package _global_
equation:
  name: diffusion_random
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: null
  test_sizes: null
  sigma_range: [0.5, 2.5]
  test_sigma: [1.0, 2.0]
  rough: 0.25
post_smooth: true
hparams:
  batch_size: 2
  learning_rate: 0.01
  k_start: 2
  k_end: 3
  accelerate: cg
  precision: 32
recipe:
  form: windows
  sweeps: 2
  omega: 0.85
  safe: true
