"""Python runs this in each process that the tests start. Collecting garbage takes a quarter of torch's import."""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
