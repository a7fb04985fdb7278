# @package _global_
# For symmetric positive definite matrices, hparams.accelerate=cg is closer to how they will be solved.
equation:
  name: matrices
  path: null
  train_rhs: own   # the right-hand sides beside the matrices; white noise where there are none
  test_rhs: own
post_smooth: true
hparams:
  steps: 400
  batch_size: 2
  learning_rate: 0.01
  k_start: 3
  k_end: 3
  warm_iterations: 2
  accelerate: fgmres
recipe:
  form: windows
  sweeps: 2
  omega: 0.85
  safe: true
