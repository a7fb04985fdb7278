# @package _global_
corrector:
  name: multigrid
post_smooth: true
hparams:
  steps: 300
  batch_size: 2
  learning_rate: 0.003
  warm_iterations: 4
