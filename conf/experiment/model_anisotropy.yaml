# @package _global_
# The shipped model for anisotropy whose direction varies.
defaults:
  - override /equation: anisotropy_variable
trainer:
  threads: 1
hparams:
  steps: 1200
  validate_every: 200
  validation_systems: 8
corrector:
  terms: 6
