# @package _global_
equation:
  name: anisotropy_rotated
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: [32, 64]
  test_sizes: [256]
  xi: 1.0e-6
  test_theta: [0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9]   # in units of pi
