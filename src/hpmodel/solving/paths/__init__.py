"""Solutions along a range of values of one parameter."""
