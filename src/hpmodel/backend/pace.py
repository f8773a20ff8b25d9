"""Cut a solver off early if, at the rate at which it gains digits, another one would finish first.

An interior method's cost can be told in advance. That of a first-order method cannot: the same method takes a hundred
iterations on one model and never ends on the next. So it is priced as if it will succeed, and is watched.
"""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from hpmodel.backend.budget import Budget, Stalled

# The first iterations only find the scales and the active set. So the rate counts once the solver has done this share
# of its own estimated work, and this share of its rival's.
_TRIAL_SHARE_OF_OWN = 0.3
_TRIAL_SHARE_OF_RIVAL = 0.1

# No trial is shorter than this many operations, which is what starting another solver takes.
_SHORTEST_TRIAL = 2e7

# A rate that was measured on less than this share of the rival's work is trusted less, in proportion.
_TRUSTED_SHARE = 0.4


class Pace:
    """The progress of one run towards its goal.

    Attributes
    ----------
    works, errors
        At each report, the work since the run began, and the error.
    """

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.began = budget.total
        self.works: list[float] = []
        self.errors: list[float] = []

    def require(self, error: float, goal: float) -> None:
        """Take note of the error. Raise `Stalled` if reaching the goal would take longer than the rival would."""
        work = self.budget.total - self.began
        self.works.append(work)
        self.errors.append(error)
        turn = self.budget.turn
        if work < _SHORTEST_TRIAL or work < _TRIAL_SHARE_OF_OWN * turn.expected():
            return
        rival = turn.rival()
        if work < _TRIAL_SHARE_OF_RIVAL * rival:
            return
        if self._work_to_reach(goal) > rival * max(1, _TRUSTED_SHARE * rival / work):
            raise Stalled("gained digits too slowly to beat the next solver")

    def _work_to_reach(self, goal: float) -> float:
        """Extrapolate the rate of the second half of the run. Without an earlier report, hope for the best.

        The first half is ignored, since its errors were measured with other penalties, and may be deceptively low.
        """
        halfway = bisect_right(self.works, self.works[-1] / 2) - 1
        least_error = min(self.errors[halfway:])
        if halfway < 0 or least_error <= goal:
            return 0.0
        gained = np.log(self.errors[halfway] / least_error)
        needed = np.log(least_error / goal)
        return needed / gained * (self.works[-1] - self.works[halfway]) if gained > 0 else np.inf
