"""Benchmarks: `python -m scripts.paper`, `scripts.neural` and `scripts.speed`."""
