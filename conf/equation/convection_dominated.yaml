# @package _global_
defaults:
  - override /smoother: conv
equation:
  name: convection_dominated
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: [32, 64]
  test_sizes: [64]
  epsilon_range: [1.0e-6, 1.0e-3]
  test_epsilon: [1.0e-3, 1.0e-4, 1.0e-5, 1.0e-6]
  flipped: false   # true mirrors the stencil in y and keeps the boundary values
recipe:
  omega: 0.8
  paper_k_start: 1
  paper_k_end: 100
  paper_clip: 1.0
