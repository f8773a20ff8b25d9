"""The linear algebra of the backend.

A model's matrices are `operators`, which keep their structure. A `Hessian` puts them together with the `Curvature` of
each term, and a `NewtonSystem` chooses how to solve with it. The other files hold the methods that it chooses from, and
the array helpers of `arrays.py`.
"""
