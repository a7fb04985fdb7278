# @package _global_
# Section 4.2.2 in the authors' orientation, with kernels made from the stencil.
defaults:
  - override /smoother: stencil_conv
  - override /equation: convection_dominated
  - override /corrector: paper
trainer:
  threads: 1
equation:
  flipped: true
  train_rhs: own
hparams:
  warm_iterations: 0
  steps: 5000
  k_start: 10
  k_end: 30
  running_steps: 30
  learning_rate: 0.005
  margin: 0.05
  validate_every: 500
  validation_systems: 8
  validation_iterations: 1500
