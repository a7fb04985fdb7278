# @package _global_
# The shipped weights of cell-centred multigrid in 2D.
defaults:
  - override /equation: diffusion_mixed
  - override /corrector: merged_cells
trainer:
  threads: 1
hparams:
  steps: 900
  k_end: 2
  clip: 0.3
  validate_every: 225
  validation_systems: 16
equation:
  dim: 2
  kinds: [smooth, jumps, rough, smooth, jumps, stretched, masked, periodic, sides]
  train_sizes: [96, 128, 192, 256, 128, 384]
