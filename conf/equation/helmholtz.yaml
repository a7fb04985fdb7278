# @package _global_
defaults:
  - override /smoother: krylov
equation:
  name: helmholtz
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: [32, 64]
  test_sizes: [64, 256]
  test_kappa: [25, 125]
  kappa_h_range: [0.3, 0.6]
recipe:
  paper_k_start: 1
  paper_k_end: 100
  paper_clip: 1.0
