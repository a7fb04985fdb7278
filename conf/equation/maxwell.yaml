# @package _global_
# The unknowns lie on several staggered grids, so the corrector must be one that needs no grid.
defaults:
  - override /smoother: none
  - override /corrector: graph
equation:
  name: maxwell
  dim: 3
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: null
  test_sizes: null
  kinds: [waveguide]   # and survey
  permittivity_range: [4.0, 12.0]
