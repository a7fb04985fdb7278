# @package _global_
# Rough and layered log-normal fields.
defaults:
  - diffusion_mixed
equation:
  kinds: [rough]
recipe:
  form: windows
