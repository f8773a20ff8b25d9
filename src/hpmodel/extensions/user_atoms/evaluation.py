"""NumPy functions that evaluate SymPy formulas and their derivatives, without overflow in exponentials."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import sympy
from sympy.codegen.rewriting import log1p_opt, optimize

from hpmodel.backend.linear.arrays import Array
from hpmodel.extensions.user_atoms.exponentials import CommonExponent
from hpmodel.extensions.user_atoms.interval import as_fraction

# exp(-745) is the smallest positive float, so clipping an exponent here keeps its exponential from reaching zero.
_LARGEST_EXPONENT = 745

# An evaluator takes an array for each symbol, and returns one for each formula. A constant formula gives a scalar.
Evaluator = Callable[..., list[Array]]


def numpy_function(symbols: list[sympy.Symbol], formulas: list[sympy.Expr]) -> Evaluator:
    """Return a function of the symbols that evaluates all the formulas, and their common parts only once."""
    return sympy.lambdify(symbols, formulas, ["scipy", "numpy"], cse=True)


def overflow_free_evaluator(
    formula: sympy.Expr, t: sympy.Symbol, data_symbols: list[sympy.Symbol], exponentials: CommonExponent
) -> Evaluator:
    """Return the function that takes (t, *data) to the formula's value, slope and curvature.

    Each sign of the common exponent a gets its own form in exp(-|a|), which cannot overflow. For example,
    log(1 + exp(a)) becomes a + log1p(exp(-|a|)) where a is positive, and log1p(exp(-|a|)) elsewhere.
    """
    decay = sympy.Dummy(positive=True)
    positive_forms = _derivatives_in_decay(formula, t, exponentials, decay, sign=1)
    negative_forms = _derivatives_in_decay(formula, t, exponentials, decay, sign=-1)
    evaluate_exponent = sympy.lambdify([t, *data_symbols], exponentials.exponent, ["scipy", "numpy"])
    evaluate_forms = numpy_function([decay, t, *data_symbols], [*positive_forms, *negative_forms])
    count = len(positive_forms)

    def evaluate(*arguments: Array) -> list[Array]:
        exponent = evaluate_exponent(*arguments)
        decay_values = np.exp(-np.minimum(np.abs(exponent), _LARGEST_EXPONENT))
        results = evaluate_forms(decay_values, *arguments)
        is_positive = exponent > 0
        return [np.where(is_positive, results[order], results[count + order]) for order in range(count)]

    return evaluate


def _derivatives_in_decay(
    formula: sympy.Expr, t: sympy.Symbol, exponentials: CommonExponent, decay: sympy.Symbol, sign: int
) -> list[sympy.Expr]:
    """Return the value, the slope and the curvature in terms of decay = exp(-sign * a), for the common exponent a."""
    exponent = exponentials.exponent

    def expanded_log(argument: sympy.Expr) -> sympy.Expr:
        return sympy.expand_log(sympy.log(as_fraction(argument)))

    def total_derivative(form: sympy.Expr) -> sympy.Expr:
        """Differentiate in t by the chain rule, with d decay / dt = -sign * decay * da / dt."""
        return sympy.factor(form.diff(t) - sign * decay * exponent.diff(t) * form.diff(decay))

    # Powers of the decay are taken out of each logarithm, since log(decay) is known exactly.
    value = exponentials.substitute(formula, decay, -sign)
    value = value.replace(sympy.log, expanded_log)
    value = value.xreplace({sympy.log(decay): -sign * exponent})

    slope = total_derivative(value)
    curvature = total_derivative(slope)
    return [optimize(form, [log1p_opt]) for form in (value, slope, curvature)]
