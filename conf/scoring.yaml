# The test table, at the end of training and in evaluate.py.
evaluation:
  enabled: true
  systems: 3          # right-hand sides per case; for a random medium, each has a new medium too
  rtol: 1.0e-6
  squared: false      # true applies rtol to the square of the relative residual
  maxiter: 10000
  max_seconds: 2.0    # per solve; null for no limit
  device: null        # cpu or cuda; null takes the trainer's, and in evaluate.py the CPU
  accelerate: null    # none, cg or fgmres; null takes the one the model was trained with
  controls: [untrained, unlearned, analytic, smoother, corrector, no_networks]
  paper: true         # whether a shipped model of the paper's network joins in where it fits
  # jacobi, multigrid_jacobi, multigrid_line, meta_mgnet, cg, gmres, bicgstab, bicgstab_l, pyamg, superlu,
  # ic0, ilu, shifted_laplacian, born_series
  baselines: []
  meta_mgnet: null    # the checkpoint of that baseline
