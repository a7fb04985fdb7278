# @package _global_
# The unknowns lie on several staggered grids, so the corrector must be one that needs no grid.
defaults:
  - override /smoother: none
equation:
  name: stokes
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: null
  test_sizes: null
  contrast_range: [1.0, 1.0e+3]
hparams:
  steps: 600
  batch_size: 2
  learning_rate: 0.01
  k_start: 2
  k_end: 4
  accelerate: fgmres
  precision: 32
  validate_every: 250
recipe:
  form: graph   # corrector=graph stands in for corrector=spectral
