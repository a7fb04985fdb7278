# @package _global_
equation:
  name: poisson
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: null
  test_sizes: null
