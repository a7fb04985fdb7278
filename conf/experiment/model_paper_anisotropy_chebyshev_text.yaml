# @package _global_
# Table 1 with Chebyshev and alpha = 3, as the paper's text has it.
defaults:
  - override /smoother: chebyshev
  - override /equation: anisotropy
  - override /corrector: paper
trainer:
  threads: 1
equation:
  xi_range: [1.0e-5, 0.2]
hparams:
  validation_systems: 5
  k_start: 1
  k_end: 6
  running_steps: 20
  running_from: 0.6
  margin: 0.08
  validate_every: 500
  validation_iterations: 200
  steps: 5000
