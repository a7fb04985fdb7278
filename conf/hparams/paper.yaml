# @package _global_
# The appendix's values, meant for a GPU. It gives no number of steps; this one is ours.
hparams:
  steps: 20000
  batch_size: 100
  learning_rate: 1.0e-4
  final_rate_share: 1.0
  k_start: ${recipe.paper_k_start}
  k_end: ${recipe.paper_k_end}
  warm_iterations: 0
  clip: ${recipe.paper_clip}
  loss: residual
  accelerate: none
recipe:
  paper_gain: 0.01
