"""Solutions along a range of values of one parameter, such as the lasso path. `path.py` is the entry point."""
