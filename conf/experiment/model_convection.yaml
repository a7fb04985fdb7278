# @package _global_
# The shipped model for elliptic operators that are not symmetric.
defaults:
  - override /equation: convection_variable
trainer:
  threads: 1
hparams:
  steps: 600
  validate_every: 100
  validation_systems: 8
