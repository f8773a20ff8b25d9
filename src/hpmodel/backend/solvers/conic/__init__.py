"""Solvers that work on a cone program, and the translation of a model into one and back.

`form.py` builds the cone program of `program.py`, and one of the `engines` solves it. `method.py` drives the two: it
has each answer cleaned up by `finishing.py` and tested by the judge, and turns to `diagnosis.py` if none passes.
"""
