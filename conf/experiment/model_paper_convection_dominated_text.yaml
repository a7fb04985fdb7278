# @package _global_
# Section 4.2.2 as the text has it: its orientation, its linear smoother, and white noise.
defaults:
  - override /equation: convection_dominated
  - override /corrector: paper
trainer:
  threads: 1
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
