"""Kernels: the inner loops that Numba can compile, and the machinery that decides when to compile them.

`kernel.py` explains the idea. `arguments.py`, `helpers.py`, `cache.py` and `compiler.py` serve it, and each of the
other files holds the loops of one algorithm. A kernel checks no index, and writes its results into arrays that the
caller provides. Its single letters are those of the formula in its docstring.
"""
