# @package _global_
# A hyperparameter search that minimises val/iterations: python train.py -m experiment=search
defaults:
  - override /hydra/sweeper: optuna
  - override /hparams: brief
evaluation:
  enabled: false
hydra:
  sweeper:
    direction: minimize
    n_trials: 12
    n_jobs: 1
    sampler:
      seed: 0
    params:
      hparams.learning_rate: tag(log, interval(0.003, 0.3))
      corrector.width: choice(4, 8, 16)
