# @package _global_
corrector:
  name: paper
  n: null   # null takes the size of the first test case
  init_gain: ${recipe.paper_gain}
hparams:
  steps: 3000
  batch_size: 2
  learning_rate: 0.02
  k_start: 1
  k_end: 4
  warm_iterations: 10
  precision: 32
