"""StochasticGMP: its rule, a plain and a fast way to apply it, and the optimizer."""
