"""Generated systems of the kinds that users assemble, for the benchmark, the tests and `fns-compile`."""
