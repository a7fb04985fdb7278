"""Inner loops. A kernel runs compiled on CPU tensors that need no gradient, and in torch otherwise."""
