# @package _global_
# The shipped model for diffusion with large jumps.
defaults:
  - override /equation: diffusion_jumps
trainer:
  threads: 1
hparams:
  steps: 900
  validate_every: 150
  validation_systems: 8
