"""Random expressions over the exported atoms."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import hpmodel as hp
from generators.endings import Skip, Wrong
from generators.operations import Operations
from generators.twins import Twin, both, dense


class Atoms(Operations):
    def atoms(self, depth):
        """For each name: its curvature, the hardest cone that it needs (0 to 2), and how to make one."""
        rng, pick = self.rng, self.pick

        def affine():
            return self.expression(0, depth - 1)

        def convex():
            return self.expression(pick([0, 0, 1]), depth - 1)

        def concave():
            return self.expression(pick([0, 0, -1]), depth - 1)

        def even():  # an argument for what rises away from zero
            e = convex()
            return e if e.theirs.is_affine() or e.theirs.is_nonneg() else both(lambda lib, x: lib.pos(x), e)

        def plain(name, *makers, settings=tuple):
            return lambda: both(lambda lib, *args: getattr(lib, name)(*args), *(each() for each in makers), *settings())

        def reduction(name, maker, settings=tuple):
            return lambda: both(
                lambda lib, x, where, *rest: getattr(lib, name)(x, *rest, **where),
                e := maker(),
                self.axis(e),
                *settings(),
            )

        def pair(name, first, second):
            return lambda: both(
                lambda lib, x, y: getattr(lib, name)(x, y), e := first(), self.fitted(second(), pick([e.shape, ()]))
            )

        def counted(name, maker):
            return lambda: both(
                lambda lib, x, k: getattr(lib, name)(x, k),
                e := maker(),
                int(rng.integers(1, max(e.shape[:1] + (1,)) + 1)),
            )

        def then(first, second):
            return lambda: second(first())

        def perspective():
            inner, scale = (
                Twin(*(lib.Variable(shape, name=f"x{len(self.variables) + k}", nonneg=bool(k)) for lib in (hp, cp)))
                for k, shape in enumerate([(2,), ()])
            )
            inner.ours.value = inner.theirs.value = self.numbers((2,))
            scale.ours.value = scale.theirs.value = 1.0
            self.variables += [inner, scale]
            atom, shift = pick(["sum_squares", "norm1", "norm", "max"]), self.numbers((2,))
            return both(
                lambda lib, x, s: lib.perspective(getattr(lib, atom)(x - shift) + 1, s) + lib.inv_pos(s), inner, scale
            )

        inside, positive = then(concave, self.positive), then(affine, self.positive)
        symmetric, definite = then(affine, self.symmetric), then(affine, self.definite)
        return {
            "abs": (1, 0, plain("abs", even)),
            "pos": (1, 0, plain("pos", convex)),
            "neg": (1, 0, plain("neg", concave)),
            "scalene": (1, 0, plain("scalene", affine, settings=lambda: (2, 0.5))),
            "maximum": (1, 0, pair("maximum", convex, pick([convex, lambda: self.data(())]))),
            "minimum": (-1, 0, pair("minimum", concave, pick([concave, lambda: self.data(())]))),
            "norm1": (1, 0, reduction("norm1", even)),
            "norm_inf": (1, 0, reduction("norm_inf", even)),
            "max": (1, 0, reduction("max", convex)),
            "min": (-1, 0, reduction("min", concave)),
            "ptp": (1, 0, reduction("ptp", affine)),
            "cummax": (1, 0, plain("cummax", then(convex, self.matrix), settings=lambda: (int(rng.integers(2)),))),
            "sum_largest": (1, 0, counted("sum_largest", convex)),
            "sum_smallest": (-1, 0, counted("sum_smallest", concave)),
            "cvar": (1, 0, plain("cvar", then(convex, self.vector), settings=lambda: (pick([0.0, 0.3, 0.5, 0.9]),))),
            "dotsort": (
                1,
                0,
                plain("dotsort", lambda: self.fitted(affine(), (4,)), settings=lambda: (self.numbers((3,)),)),
            ),
            "tv": (1, 1, plain("tv", lambda: self.fitted(affine(), pick([(4,), (3, 3), (2, 3)])))),
            "matrix norm": (
                1,
                0,
                plain("norm", lambda: self.fitted(affine(), (2, 3)), settings=lambda: (pick([1, "inf"]),)),
            ),
            "square": (1, 1, plain("square", even)),
            "sum_squares": (1, 1, plain("sum_squares", even)),
            "huber": (1, 1, plain("huber", even, settings=lambda: (self.given(self.numbers((), "pos"), "pos"),))),
            "norm": (
                1,
                1,
                reduction(
                    "norm",
                    lambda: pick([self.vector, self.matrix])(even()),
                    lambda: (2 if self.cones == "all" else "fro",),
                ),
            ),
            "mixed_norm": (
                1,
                1,
                plain("mixed_norm", then(affine, self.matrix), settings=lambda: pick([(2, 1), (1, 2), (2, "inf")])),
            ),
            "var": (1, 1, plain("var", affine)),
            "std": (1, 1, plain("std", then(affine, self.vector))),
            "quad_form": (
                1,
                1,
                lambda: both(
                    lambda lib, x, P: lib.quad_form(x, P), self.fitted(affine(), (3,)), self.data((3, 3), "psd")
                ),
            ),
            "quad_over_lin": (
                1,
                1,
                plain(
                    "quad_over_lin",
                    even,
                    pick([lambda: self.positive(self.fitted(concave(), ())), lambda: self.data((), "pos")]),
                ),
            ),
            "sqrt": (-1, 1, plain("sqrt", inside)),
            "inv_pos": (1, 1, plain("inv_pos", inside)),
            "power above": (
                1,
                1,
                plain("power", then(then(convex, self.small), self.positive), settings=lambda: (pick([1.5, 3, 2.5]),)),
            ),
            "power even": (1, 1, plain("power", then(even, self.small), settings=lambda: (4,))),
            "power root": (-1, 1, plain("power", inside, settings=lambda: (pick([0.25, 0.75, 1 / 3]),))),
            "power inverse": (1, 1, plain("power", inside, settings=lambda: (pick([-0.5, -2]),))),
            "pnorm": (1, 1, plain("pnorm", even, settings=lambda: (pick([1.5, 3, 4]),))),
            "pnorm concave": (-1, 1, plain("pnorm", inside, settings=lambda: (pick([0.5, -1, -2]),))),
            "harmonic_mean": (-1, 1, plain("harmonic_mean", inside)),
            "log_normcdf": (-1, 1, plain("log_normcdf", concave)),
            "perspective": (1, 1, perspective),
            "geo_mean": (
                -1,
                2,
                plain("geo_mean", lambda: self.fitted(inside(), (3,)), settings=lambda: pick([(), ([1, 2, 1],)])),
            ),
            "inv_prod": (1, 2, plain("inv_prod", lambda: self.fitted(inside(), (2,)))),
            "exp": (1, 2, plain("exp", then(convex, self.small))),
            "logistic": (1, 2, plain("logistic", then(convex, self.small))),
            "log_sum_exp": (1, 2, reduction("log_sum_exp", convex)),
            "xexp": (1, 2, plain("xexp", lambda: both(lambda lib, x: lib.pos(x), self.small(convex())))),
            "log": (-1, 2, plain("log", inside)),
            "log1p": (-1, 2, plain("log1p", inside)),
            "entr": (-1, 2, plain("entr", positive)),
            "kl_div": (1, 2, pair("kl_div", positive, pick([positive, lambda: self.data((), "pos")]))),
            "rel_entr": (1, 2, pair("rel_entr", pick([positive, lambda: self.data((2,), "pos")]), inside)),
            "loggamma": (1, 2, plain("loggamma", positive)),
            "lambda_max": (1, 2, plain("lambda_max", symmetric)),
            "lambda_min": (-1, 2, plain("lambda_min", symmetric)),
            "lambda_sum_largest": (1, 2, counted("lambda_sum_largest", symmetric)),
            "lambda_sum_smallest": (-1, 2, counted("lambda_sum_smallest", symmetric)),
            "sigma_max": (1, 2, plain("sigma_max", then(affine, self.matrix))),
            "normNuc": (1, 2, plain("normNuc", then(affine, self.matrix))),
            "log_det": (-1, 2, plain("log_det", definite)),
            "tr_inv": (1, 2, plain("tr_inv", definite)),
            "von_neumann_entr": (
                -1,
                2,
                plain("von_neumann_entr", then(definite, lambda e: both(lambda lib, x: lib.symmetric_wrap(x), e))),
            ),
            "matrix_frac": (
                1,
                2,
                lambda: both(
                    lambda lib, P, x: lib.matrix_frac(x, P),
                    e := pick([definite, lambda: self.data((3, 3), "pd")])(),
                    self.fitted(affine(), e.shape[:1]),
                ),
            ),
        }

    def expression(self, curvature, depth):
        """Affine for 0, convex for 1 and concave for -1."""
        if depth <= 0 and not curvature:
            return self.pick(self.variables)
        if depth > 0 and self.chance(0.3 if curvature else 0.8):
            e = self.operation(curvature, depth)
        elif not curvature:
            e = self.pick(self.variables)
        else:
            hardest = self.hardest
            own, _, make = self.pick([each for each in self.atoms(depth).values() if each[1] <= hardest])
            e = make()
            e = e if own == curvature else both(lambda lib, x: -x, e)
        try:
            theirs = e.value
        except Exception as error:
            raise Skip(f"evaluating: {error!r}") from None
        if not np.isfinite(theirs).all() or np.abs(theirs).max() > 1e4 or theirs.size != e.theirs.size:
            raise Skip("out of range")
        if not np.allclose(np.ravel(dense(e.ours.value)), np.ravel(theirs), rtol=1e-7, atol=1e-7):
            raise Wrong(f"{e.ours} has the value {e.ours.value}, not {theirs}")
        return self.fitted(e, (6,)) if e.theirs.size > 24 else e
