# @package _global_
# Cells that grow up to 30-fold towards the sides, round a body of another conductivity.
defaults:
  - diffusion_mixed
equation:
  kinds: [stretched]
recipe:
  form: windows
