# @package _global_
# The shipped model for 2D waves with absorbing sides. The large grids teach it how much damping long paths need.
defaults:
  - override /equation: helmholtz_heterogeneous
trainer:
  threads: 1
corrector:
  form: standing_waves
  terms: 6   # four are up to a tenth faster in smooth media, and fail on long paths through a threefold contrast
  passes: 3
  rounds: 2
  reduction: 0.25
hparams:
  steps: 2000
  learning_rate: 0.005
  clip: 0.2   # so low that every system's gradient counts the same, and hard media are not given up
  batch_size: 1
  k_start: 2
  k_end: 2
  warm_iterations: 3
  validate_every: 550
  validation_systems: 4
  validation_iterations: 25
equation:
  layered: 0.6
  varied: 0.35
  acoustic: 0.12
  train_sizes: [256, 384, 192, 512, 320, 720, 128]
