# @package _global_
corrector:
  name: multigrid
recipe:
  post_smooth: true
  steps: 300
  batch_size: 2
  learning_rate: 0.003
  warm_iterations: 4
