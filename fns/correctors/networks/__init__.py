"""The reference networks. Each reads the operator once, in `setup`, and is then linear in the residual."""
