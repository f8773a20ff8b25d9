"""Solving a small model again after its parameters have changed, without canonicalising it anew.

`resolver.py` is the entry point. It keeps the model as the flat arrays of `packing.py`, refills them, and hands them
to the active-set kernel, which starts from the last answer.
"""
