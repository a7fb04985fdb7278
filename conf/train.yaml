# Later groups override earlier ones, so an equation can choose its smoother and a corrector its learning rate.
defaults:
  - _self_
  - scoring
  - smoother: jacobi
  - equation: anisotropy
  - corrector: spectral
  - hparams: default
  - trainer: cpu
  - logger: wandb
  - launcher: null
  - experiment: null

seed: 0
resume: null      # a run folder or its last.ckpt: continue that run
init_from: null   # a checkpoint, or the name of a shipped model: fine-tune it
post_smooth: ${recipe.post_smooth}

# Defaults that equations and correctors adjust. Override the keys that read them (hparams.steps), not these.
recipe:
  post_smooth: false
  sweeps: 5
  omega: 0.6666666666666666
  safe: false
  form: multiplier
  terms: 1
  width: 16
  halvings: 2
  passes: 0
  steps: 1000
  batch_size: 4
  learning_rate: 0.05
  k_start: 1
  k_end: 2
  warm_iterations: 0
  loss: log_residual
  accelerate: none
  precision: 64
  init_gain: 1.0
  minutes: 15
  paper_k_start: 10
  paper_k_end: 10
  paper_clip: null

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/sweep-${now:%H-%M-%S-%f}
    subdir: ${hydra.job.num}
  job:
    name: train
    chdir: false
  callbacks:
    summary:
      _target_: fns.training.sweep.SweepSummary
