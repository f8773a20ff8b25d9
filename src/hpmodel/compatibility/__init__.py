"""All that exists only so that programs and libraries which were written for CVXPY keep running.

- `names.py` has CVXPY's constants and module paths, and `classes.py` the classes that libraries reach for.
- `members.py` adds methods and properties to our own classes. `tangents.py` has the work behind `grad` and `domain`.
- `dpp.py` has CVXPY's rules for parameters, and `solver_options.py` translates its solvers' names and options.

No solve needs anything here, except to read such options.
"""
