# @package _global_
equation:
  name: anisotropy
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: [32, 64]
  test_sizes: [256]
  xi_range: [1.0e-5, 1.0]
  test_xi: [1.0e-1, 1.0e-2, 1.0e-3, 1.0e-4, 1.0e-5, 1.0e-6]
