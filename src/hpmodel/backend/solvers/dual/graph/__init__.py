"""The solver for a smooth f with a penalty on the differences of an image or a graph. Read `solver.py` first."""
