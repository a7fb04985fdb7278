# @package _global_
# Section 4.3, medium wavenumber.
# The appendix's settings: add hparams=paper.
defaults:
  - override /equation: helmholtz
  - override /corrector: paper
  - override /hparams: timed
equation:
  test_kappa: [125]
  test_sizes: [256]
  kappa_h_range: [0.48828125, 0.48828125]
recipe:
  minutes: 3
