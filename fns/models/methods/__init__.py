"""The methods of `fns.solve` that are made of a smoother and a corrector."""
