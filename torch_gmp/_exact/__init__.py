"""GMP: Algorithm 1 on a model's parameters, where g is what a closure leaves in `.grad`."""
