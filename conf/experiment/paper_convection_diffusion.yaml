# @package _global_
# Section 4.2.1.
# The appendix's settings: add hparams=paper.
defaults:
  - override /equation: convection_diffusion
  - override /corrector: paper
  - override /hparams: timed
recipe:
  minutes: 2
