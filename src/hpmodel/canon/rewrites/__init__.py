"""Changes to a model that keep its meaning, and make it easier to solve."""
