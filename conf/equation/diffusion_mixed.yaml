# @package _global_
equation:
  name: diffusion_mixed
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: null
  test_sizes: null
  kinds: [smooth, jumps, rough, stretched, masked, periodic, sides]
post_smooth: true
hparams:
  steps: 400
  batch_size: 1
  learning_rate: 0.01
  k_start: 2
  k_end: 3
  warm_iterations: 2
  accelerate: cg
recipe:
  form: multiplier   # windows cannot serve periodic sides; corrector=merged_cells suits this mix best
  sweeps: 2
  omega: 0.85
  safe: true
