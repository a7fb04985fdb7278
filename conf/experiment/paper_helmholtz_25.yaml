# @package _global_
# Section 4.3, low wavenumber.
# The appendix's settings: add hparams=paper.
defaults:
  - override /equation: helmholtz
  - override /corrector: paper
  - override /hparams: timed
equation:
  test_kappa: [25]
  test_sizes: [64]
  kappa_h_range: [0.390625, 0.390625]
recipe:
  minutes: 2
