"""The numerical half of the library: oracles, linear algebra, the homotopy loop, the solvers and the judge.

It works on arrays and oracles alone, and knows nothing of expressions. Its input is a `program.Program`.
"""
