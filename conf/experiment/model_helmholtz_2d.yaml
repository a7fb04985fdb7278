# @package _global_
# The shipped model for 2D waves with absorbing sides. The large grids teach it how much damping long paths need.
defaults:
  - override /equation: helmholtz_heterogeneous
trainer:
  threads: 1
corrector:
  form: standing_waves
  terms: 6
  passes: 5
  rounds: 2
hparams:
  steps: 2200
  learning_rate: 0.005
  clip: 0.2   # so low that every system's gradient counts the same, and hard media are not given up
  batch_size: 1
  k_start: 2
  k_end: 2
  warm_iterations: 4
  validate_every: 550
  validation_systems: 4
  validation_iterations: 25
equation:
  varied: 0.35
  acoustic: 0.1
  train_sizes: [128, 256, 192, 384, 256, 512, 160, 320, 800]
