# @package _global_
# The unknowns lie on several staggered grids, so the corrector must be one that needs no grid.
defaults:
  - override /smoother: none
  - override /corrector: graph
equation:
  name: stokes
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: null
  test_sizes: null
  contrast_range: [1.0, 1.0e+3]
