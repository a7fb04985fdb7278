# @package _global_
# Flow between solid obstacles, whose cells keep identity rows.
defaults:
  - diffusion_mixed
equation:
  kinds: [masked]
recipe:
  form: windows
