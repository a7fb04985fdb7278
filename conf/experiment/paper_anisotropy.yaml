# @package _global_
# Section 4.1.1 and Table 1. The paper also uses smoother=chebyshev and smoother=krylov.
# The appendix's settings: add hparams=paper.
defaults:
  - override /equation: anisotropy
  - override /corrector: paper
  - override /hparams: timed
