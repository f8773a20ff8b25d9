"""The search for proofs of infeasibility and unboundedness.

A solver offers a `Prover` a *hint*: a rough ray, point or set of multipliers. If `prechecks` finds the hint promising,
it is *purified*, which means projected until it meets its conditions up to rounding. The search may use any heuristic,
since only the judge says what counts as a proof. The notation is that of `backend.judge`.
"""
