"""Runnable examples: `python -m examples.dcgan`."""
