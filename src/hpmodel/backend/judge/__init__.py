"""The tests that decide a status, whichever solver ran. Nothing here imports a solver.

Optimality is decided by `status`, from a `Certificate`, which holds a duality gap or a KKT residual. Infeasibility is
decided by `infeasibility`, from multipliers, and unboundedness by `unboundedness`, from a feasible point and rays.

The docstrings share one notation. The problem is to minimise f(x) + g(x), with f smooth. The nonsmooth part g is a sum
of terms w psi(Dx + d), and a constraint is a term whose psi is an indicator. A term's *argument* is u = Dx + d, and its
multiplier is y. The *absolute sum* behind a computed number is what that number would be if nothing in it cancelled:
|D||x| + |d| for u, and |D|'|y| for D'y. Errors are measured relative to those sums, which also bound the rounding.
"""
