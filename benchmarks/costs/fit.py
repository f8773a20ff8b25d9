"""Fit each solver's prices to its timings, and write them into the package."""

from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

import hpmodel as hp
from hpmodel.backend.budget import OPERATIONS_PER_SECOND
from hpmodel.backend.solvers.selection import prices
from hpmodel.backend.solvers.selection.table import TABLE

# The amounts of a working set and the choice of a Newton system depend on the prices, so the fit is repeated.
_ROUNDS = 3

# Errors in the logarithm of a time count as squares up to this size, and less beyond, since some runs just go badly.
_TYPICAL_ERROR = 0.5

# Each price is drawn this weakly towards an equal share of the time, which settles those that the timings leave open.
_PRIOR_WEIGHT = 0.1

# A run that was stopped is taken to need at least this multiple of the time that it had.
_UNFINISHED_FACTOR = 2

_HEADER = '''"""What a unit of each kind of a solver's work costs, in operations.

`benchmarks/solver_choice.py --fit` writes this file, from timings of generated models on one core. Each solver's `cost`
counts the amounts.
"""
'''


def fit(models, races):
    """Set the prices in this process and on disk. `races` maps the models' names to the results of `timing.race`."""
    forms = {name: models[name](hp).explain()._analysis.form for name in races}
    for _ in range(_ROUNDS):
        fitted = {}
        for solver in TABLE.solvers:
            samples = list(_samples(solver, forms, races))
            if samples:
                fitted[solver.name] = _fitted_prices(samples)
        prices.PRICES.update(fitted)
    Path(prices.__file__).write_text(_source(fitted))

    for solver in map(TABLE.named, fitted):
        finished = [(cost, work) for cost, work, has_verdict in _samples(solver, forms, races) if has_verdict]
        factors = np.exp([abs(np.log(cost.work / work)) for cost, work in finished])
        median, most = np.quantile(factors, [0.5, 0.9])
        print(f"{solver.name:22} {len(finished):3} runs, off by {median:.2f} in the median; nine in ten by {most:.2f}")


def _samples(solver, forms, races):
    """Yield the estimated cost, the measured work and whether there was a verdict, for each run of the solver."""
    for name, (_, forced) in races.items():
        timing = forced.get(solver.name)
        if timing is None or not solver.fits(forms[name]).holds:
            continue
        cost = solver.cost(forms[name])
        if cost.amounts is not None:
            yield cost, timing.seconds_in_solver * OPERATIONS_PER_SECOND, timing.has_verdict


def _fitted_prices(samples):
    """Fit the logarithms of the times. A run without a verdict only says that the solver needs longer than it had."""
    costs, works, has_verdict = zip(*samples)
    kinds = sorted({kind for cost in costs for kind, amount in cost.amounts.items() if amount > 0})
    shares = np.array([[cost.amounts.get(kind, 0) for kind in kinds] for cost in costs]) / np.array(works)[:, None]
    prior = -np.log([len(kinds) * np.quantile(column[column > 0], 0.75) for column in shares.T])

    def residuals(log_prices):
        errors = np.log(shares @ np.exp(log_prices) / np.where(has_verdict, 1, _UNFINISHED_FACTOR))
        return np.concatenate(
            [np.where(has_verdict, errors, np.minimum(errors, 0)), _PRIOR_WEIGHT * (log_prices - prior)]
        )

    log_prices = least_squares(residuals, prior, loss="soft_l1", f_scale=_TYPICAL_ERROR).x
    # The fit gives the median time. The mean is what a user waits, and it is higher for a solver that is erratic.
    # Only the iterations vary in this way, and not the setting up.
    is_iterated = ~np.isin(kinds, ["solves", "models"])
    log_prices += is_iterated * np.mean(residuals(log_prices)[: len(costs)] ** 2) / 2
    return {kind: float(f"{price:.2g}") for kind, price in zip(kinds, np.exp(log_prices))}


def _source(fitted):
    lines = [_HEADER, "PRICES: dict[str, dict[str, float]] = {"]
    for solver, of_solver in fitted.items():
        lines.append(f'    "{solver}": {{')
        lines += [f'        "{kind}": {price:g},'.replace("e+", "e") for kind, price in of_solver.items()]
        lines.append("    },")
    return "\n".join([*lines, "}", ""])
