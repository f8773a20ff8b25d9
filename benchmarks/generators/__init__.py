"""Generators of random models. Each has `one_seed(seed, tally)`, which raises on a fault."""
