# @package _global_
# Periodic along all axes but the first.
defaults:
  - diffusion_mixed
equation:
  kinds: [periodic]
