# @package _global_
# Section 4.1.2 and Table 2. The paper also uses smoother=krylov.
# The appendix's settings: add hparams=paper.
defaults:
  - override /equation: anisotropy_rotated
  - override /corrector: paper
  - override /hparams: timed
