# @package _global_
# Parallel jobs on this machine. Cores are divided among them; with trainer=gpu, each running job gets its own GPU.
defaults:
  - override /hydra/launcher: joblib
hydra:
  launcher:
    n_jobs: 2
    batch_size: 1
trainer:
  progress_bar: false
