# @package _global_
defaults:
  - override /smoother: none
corrector:
  name: merged_cells
  width: 16
post_smooth: false
