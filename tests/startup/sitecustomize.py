"""Python runs this at the start of each process that the tests launch: conftest.py puts it on their path."""

import atexit
import gc

# Collections take a third of the time to import torch, and more at exit, and find next to nothing.
gc.set_threshold(100_000)
atexit.register(gc.freeze)
