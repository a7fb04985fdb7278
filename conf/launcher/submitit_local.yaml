# @package _global_
# The Slurm machinery on this machine, for trying a job before it goes to a cluster.
defaults:
  - override /hydra/launcher: submitit_local
trainer:
  threads: 1
  progress_bar: false
