# @package _global_
# Section 4.2.1 in the authors' orientation.
defaults:
  - override /equation: convection_diffusion
  - override /corrector: paper
trainer:
  threads: 1
equation:
  flipped: true
hparams:
  steps: 4000
  validate_every: 500
  validation_iterations: 200
