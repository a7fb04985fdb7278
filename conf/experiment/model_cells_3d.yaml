# @package _global_
# The shipped weights of cell-centred multigrid in 3D.
defaults:
  - override /equation: diffusion_mixed
  - override /corrector: merged_cells
trainer:
  threads: 1
hparams:
  steps: 500
  k_end: 2
  clip: 0.3
  validate_every: 125
  validation_systems: 16
equation:
  dim: 3
  kinds: [smooth, jumps, rough, smooth, jumps, stretched, masked, periodic, sides]
  train_sizes: [24, 32, 40, 48]
