# @package _global_
equation:
  name: diffusion_jumps
  dim: 2
  n: null
  train_rhs: noise
  test_rhs: own
  train_sizes: null
  test_sizes: null
  decades: [3.0, 6.0]
  patterns: [blocks, channels, inclusions]
post_smooth: true
hparams:
  batch_size: 2
  learning_rate: 0.01
  k_start: 3
  k_end: 4
  accelerate: cg
  warm_iterations: 4
recipe:
  form: windows
  sweeps: 2
  omega: 0.85
  safe: true
