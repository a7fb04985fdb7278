# @package _global_
# Each side is closed, fixed, Robin, or fixed along half its length.
defaults:
  - diffusion_mixed
equation:
  kinds: [sides]
recipe:
  form: windows
