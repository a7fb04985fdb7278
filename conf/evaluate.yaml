defaults:
  - scoring
  - logger: wandb   # for compare=true
  - _self_

checkpoint: null   # a checkpoint, a run's or a sweep's folder, a shipped model's name, or a list of these
compare: false     # true sets the jobs of one or more sweeps side by side, by problem and corrector
equation_choice: null   # set by equation=NAME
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
