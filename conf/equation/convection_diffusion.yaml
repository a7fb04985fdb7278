# @package _global_
equation:
  name: convection_diffusion
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: [32, 64]
  test_sizes: [64]
  epsilon_range: [0.01, 1.0]
  test_epsilon: [0.5, 0.1, 0.05]
  flipped: false   # true mirrors the stencil in y and keeps the boundary values
recipe:
  omega: 0.8
