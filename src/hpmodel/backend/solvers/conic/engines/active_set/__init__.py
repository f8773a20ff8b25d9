"""Newton's method on the active set, which serves re-solves."""
