# A value is set by the last of these files that names it. explain=true prints that file for every key.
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
imports: []       # modules that register equations, smoothers or correctors of your own
explain: false    # true prints each setting with the file that set it, and trains nothing
post_smooth: false

hparams:
  steps: 1000
  max_minutes: null
  batch_size: 4               # over all ranks
  learning_rate: 0.05
  final_rate_share: 0.001     # cosine decay to this share of the learning rate
  k_start: 1
  k_end: 2
  warm_iterations: 0
  running_steps: 1
  running_from: 0.0
  margin: 0.0
  clip: 1.0
  loss: log_residual          # each of these three is a name, or settings like {name:SGD,momentum:0.9}
  optimizer: Adam
  schedule: cosine
  accelerate: none
  precision: 64
  validate_every: 100
  validation_systems: 4
  validation_iterations: 80
  validation_rtol: 1.0e-6

# Wishes for parts that may not be chosen, each with one owner. First the equation's:
recipe:
  # for smoother=jacobi
  sweeps: 5
  omega: 0.6666666666666666
  safe: false
  # for corrector=spectral
  form: auto
  terms: 1
  width: 16
  halvings: 2
  passes: 0
  # for hparams=paper
  paper_k_start: 10
  paper_k_end: 10
  paper_clip: null
  # What hparams=paper wishes for corrector=paper, and an experiment for hparams=timed.
  paper_gain: 1.0
  minutes: 15
  # No file sets these. Each is passed on to the key of that name in hparams, in corrector or at the top.
  steps: null
  batch_size: null
  learning_rate: null
  k_start: null
  k_end: null
  warm_iterations: null
  loss: null
  accelerate: null
  precision: null
  init_gain: null
  post_smooth: null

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
