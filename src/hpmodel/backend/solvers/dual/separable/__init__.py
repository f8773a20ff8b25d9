"""Newton's method on the dual, for an f that is a sum over single variables."""
