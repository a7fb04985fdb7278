# @package _global_
# A job that reaches its time limit or is preempted saves itself, is requeued, and continues.
defaults:
  - override /hydra/launcher: submitit_slurm
hydra:
  launcher:
    timeout_min: 240
    max_num_timeout: 20
    signal_delay_s: 120
    cpus_per_task: 4
    nodes: ${trainer.nodes}
    tasks_per_node: ${trainer.devices}
trainer:
  progress_bar: false
