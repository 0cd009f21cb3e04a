"""Solvers for monotone problems, all built on Algorithm 1."""
