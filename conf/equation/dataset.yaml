# @package _global_
equation:
  name: dataset
  kind: diffusion      # or helmholtz
  path: null           # an HDF5, .mat or .npy file, or a folder of them
  key: null            # the array of coefficients or speeds; null looks for it
  solution_key: null   # an array of solutions; null takes that of a known layout
  slowness: null       # whether a wave's field is one over the speed; null says so of an array named kappa
  points_per_wavelength: 10.0
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: null    # null takes the fields as they are; other sizes resample them
  test_sizes: null
post_smooth: true
hparams:
  batch_size: 2
  learning_rate: 0.01
  k_start: 2
  k_end: 3
  warm_iterations: 2
  accelerate: fgmres
  precision: 32
recipe:
  sweeps: 2
  omega: 0.85
  safe: true
