# @package _global_
defaults:
  - override /smoother: none
equation:
  name: helmholtz_heterogeneous
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: null
  test_sizes: null
  points_per_wavelength: 10.0
  layered: 0.3
  varied: 0.0   # the share of training systems with sharp bodies, strata, loss, free surfaces or PMLs
  designed: 0.0   # the share with a slow design region, which traps waves
  acoustic: 0.0 # the share with a varying density, in a PML that may be strong
hparams:
  batch_size: 2
  learning_rate: 0.01
  k_start: 4
  k_end: 5
  warm_iterations: 10
  accelerate: fgmres
  precision: 32
recipe:
  form: waves
  terms: 3
  width: 32
  sweeps: 1
