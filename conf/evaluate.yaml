defaults:
  - scoring
  - _self_

checkpoint: null   # a checkpoint, or the name of a shipped model
imports: []        # modules that register equations, smoothers or correctors of your own

# Changes to the equation stored in the checkpoint. Add any other key with a plus: +equation.test_xi=[0.01]
equation:
  name: null
  n: null
  test_sizes: null

evaluation:
  systems: 10
  max_seconds: 10.0

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/evaluate-${now:%H-%M-%S-%f}
  job:
    name: evaluate
    chdir: false
