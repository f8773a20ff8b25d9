"""The rules that a model must follow: those of disciplined convex and geometric programming, and those for integers."""
