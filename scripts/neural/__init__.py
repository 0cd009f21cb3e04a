"""Untuned StochasticGMP against tuned peers on neural minimax problems."""
