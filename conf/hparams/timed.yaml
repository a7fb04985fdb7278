# @package _global_
# The default settings, run for a fixed time: the schedules follow the clock.
hparams:
  steps: 1000000
  validate_every: 200
  max_minutes: ${recipe.minutes}
