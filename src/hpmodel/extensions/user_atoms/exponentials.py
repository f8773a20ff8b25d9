"""The exponentials of a formula as whole powers of a single one.

One new symbol can then replace them all. That often leaves a rational function, whose sign can be proved and which
can be evaluated without overflow.
"""

from __future__ import annotations

from typing import NamedTuple

import sympy

# The multiples become degrees of polynomials, and algebra on those of a higher degree is too slow.
_LARGEST_MULTIPLE = 60


class CommonExponent(NamedTuple):
    """An exponent a such that every exponential of t in a formula is exp(k a) for a whole number k.

    Attributes
    ----------
    exponent
        The exponent a.
    multiples
        The number k of each exponential.
    """

    exponent: sympy.Expr
    multiples: dict[sympy.Expr, int]

    def substitute(self, formula: sympy.Expr, symbol: sympy.Symbol, sign: int = 1) -> sympy.Expr:
        """Write the formula in a symbol that stands for exp(sign * a), where the sign is 1 or -1."""
        powers = {exponential: symbol ** (sign * multiple) for exponential, multiple in self.multiples.items()}
        return formula.xreplace(powers)


def common_exponent(formula: sympy.Expr, t: sympy.Symbol) -> CommonExponent | None:
    """Return the common exponent of the formula's exponentials of t, or None if there is none with small multiples."""
    # Sorting makes the result independent of the order of a set.
    exponentials = sorted((part for part in formula.atoms(sympy.exp) if part.has(t)), key=str)
    if not exponentials:
        return None
    exponents = [exponential.args[0] for exponential in exponentials]
    ratios = [sympy.cancel(exponent / exponents[0]) for exponent in exponents]
    if not all(ratio.is_Rational for ratio in ratios):
        return None

    divisor = sympy.gcd_list(ratios) if len(ratios) > 1 else 1
    multiples = {exponential: int(ratio / divisor) for exponential, ratio in zip(exponentials, ratios)}
    if max(map(abs, multiples.values())) > _LARGEST_MULTIPLE:
        return None
    return CommonExponent(exponents[0] * divisor, multiples)
