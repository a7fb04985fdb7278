"""Users' vectors and tensors, and derivatives."""
