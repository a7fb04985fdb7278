# @package _global_
defaults:
  - override /smoother: none
equation:
  name: photonics
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: null
  test_sizes: null
  permittivity_range: [5.0, 13.0]
  wavelength_range: [28.0, 55.0]   # in vacuum, in points
hparams:
  steps: 400
  batch_size: 1
  learning_rate: 0.005
  clip: 0.2
  k_start: 2
  k_end: 2
  warm_iterations: 12
  accelerate: fgmres
  precision: 32
recipe:
  form: standing_waves
  terms: 4
  width: 32
  passes: 12
  sweeps: 1
