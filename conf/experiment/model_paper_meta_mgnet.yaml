# @package _global_
# The Meta-MgNet baseline of Table 1, with the smoother of paper_anisotropy_krylov.
defaults:
  - override /smoother: krylov
  - override /equation: anisotropy
  - override /corrector: multigrid
trainer:
  threads: 1
equation:
  xi_range: [1.0e-5, 0.3]
  test_rhs: product
smoother:
  polynomial: true
  sweeps: 5
hparams:
  steps: 300
  validation_iterations: 20
  k_end: 1
