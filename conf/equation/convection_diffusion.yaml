# @package _global_
equation:
  name: convection_diffusion
  dim: 2
  n: null
  train_sizes: [32, 64]
  test_sizes: [64]
  epsilon_range: [0.01, 1.0]
  test_epsilon: [0.5, 0.1, 0.05]
recipe:
  omega: 0.8
