# @package _global_
# Every learned solver on five problems, with the same time on one core. To add yours, list it in corrector=.
#   python train.py experiment=compare hydra.sweep.dir=outputs/compare
#   python evaluate.py checkpoint=outputs/compare compare=true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      equation: diffusion_random,diffusion_jumps,anisotropy_variable,convection_variable,helmholtz_heterogeneous
      corrector: spectral,unet,fno,graph,fns_2025,deeponet,incomplete_cholesky
      seed: 0,1
  callbacks:
    summary:
      failures_are_results: true
trainer:
  threads: 1
  progress_bar: false
equation:
  train_sizes: [64]
  test_sizes: [64, 256]
hparams:
  steps: 1000000
  max_minutes: 0.5
  validate_every: 1000000   # once, at the end
  validation_systems: 2
evaluation:
  enabled: false   # times are taken afterwards, with nothing else running
