# @package _global_
# Seconds, not results: for trying a configuration.
hparams:
  steps: 6
  batch_size: 2
  validate_every: 2
  validation_systems: 2
equation:
  train_sizes: [16]
  n: 16
evaluation:
  systems: 1
  maxiter: 30
