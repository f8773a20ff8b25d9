"""Random affine operations."""

from __future__ import annotations

import numpy as np

from generators.leaves import Leaves
from generators.twins import both


class Operations(Leaves):
    """An operation that does not suit its argument returns None."""

    def fitted(self, e, shape):
        size, own = int(np.prod(shape)), e.theirs.size
        if e.shape == shape:
            return e
        places = self.rng.permutation(own)[:size] if own >= size else self.rng.integers(0, own, size)
        return both(lambda lib, x: lib.reshape(lib.vec(x, order="F")[places], shape, order="C"), e)

    def vector(self, e):
        return e if len(e.shape) == 1 else self.fitted(e, (e.theirs.size,))

    def matrix(self, e):
        return e if len(e.shape) == 2 else self.fitted(e, self.pick([(2, 2), (2, 3), (3, 2)]))

    def square(self, e):
        return e if e.shape in ((2, 2), (3, 3)) else self.fitted(e, self.pick([(2, 2), (3, 3)]))

    def symmetric(self, e):
        return both(lambda lib, x: (x + x.T) / 2, self.square(e))

    def definite(self, e):
        e = self.symmetric(e)
        return both(lambda lib, x, c: x + c, e, np.eye(e.shape[0]) * (1 - np.linalg.eigvalsh(e.value)[0]))

    def positive(self, e):
        if e.value.min() > 0.2 and self.chance(0.7):
            return e
        return both(lambda lib, x, c: x + c, e, self.given(np.ceil(0.5 - e.value.min())))

    def small(self, e):
        size = np.abs(e.value).max()
        return e if size < 3 else both(lambda lib, x: x / float(np.ceil(size)), e)

    def axis(self, e):
        """Keyword arguments of a reduction."""
        if len(e.shape) < 2 or self.chance(0.4):
            return {}
        return {"axis": int(self.rng.integers(len(e.shape))), "keepdims": self.chance(0.3)}

    def key(self, shape):
        def along(size):
            first = int(self.rng.integers(size))
            return self.pick(
                [first, first - size, slice(None), slice(first, None), slice(None, None, -1), slice(None, None, 2)]
            )

        if self.chance(0.2):
            return self.rng.integers(0, shape[0], 3)
        if self.chance(0.1):
            return (self.rng.random(shape) < 0.5) | (np.arange(np.prod(shape)).reshape(shape) == 0)
        return tuple(along(size) for size in shape[: self.rng.integers(1, len(shape) + 1)])

    def operation(self, curvature, depth):
        """A random affine operation that keeps the curvature of a random expression."""
        e = self.expression(curvature, depth - 1)
        kind = "nonneg" if curvature else "any"

        def other(shape):
            return self.fitted(self.expression(self.pick([0, curvature]), depth - 1), shape)

        family = self.pick(
            [self.rearranged, self.rearranged, self.reduced, self.multiplied, self.multiplied, self.combined]
        )
        return family(e, kind, other) or both(lambda lib, x, a: x + a, e, self.data(self.pick([e.shape, e.shape, ()])))

    def rearranged(self, e, kind, other):
        name = self.pick(["index", "index", "transpose", "reshape", "broadcast", "diag", "axes", "partial", "bmat"])
        if name == "index" and e.shape:
            return both(lambda lib, x, key: x[key], e, self.key(e.shape))
        if name == "transpose":
            return both(lambda lib, x: x.T, e)
        if name == "reshape":
            return both(lambda lib, x, order: lib.reshape(x, x.shape[::-1], order=order), e, self.pick("CF"))
        if name == "broadcast" and len(e.shape) < 3:
            return both(lambda lib, x: lib.broadcast_to(x, (2, *x.shape)), e)
        if name == "diag":
            arg = self.pick([lambda e: self.fitted(e, (2,)), self.square])(e)
            return both(lambda lib, x, k: lib.diag(x, k), arg, int(self.rng.integers(-1, 2)))
        if name == "axes" and len(e.shape) > 1:
            order = [int(each) for each in self.rng.permutation(len(e.shape))]
            move = self.pick(
                [
                    lambda lib, x: lib.swapaxes(x, 0, -1),
                    lambda lib, x: lib.moveaxis(x, [0], [x.ndim - 1]),
                    lambda lib, x: lib.permute_dims(x, order),
                    lambda lib, x: lib.squeeze(x[:1]),
                ]
            )
            return both(move, e)
        if name == "partial":
            atom = self.pick(["partial_trace", "partial_transpose"])
            return both(
                lambda lib, x, axis: getattr(lib, atom)(x, (2, 2), axis),
                self.fitted(e, (4, 4)),
                int(self.rng.integers(2)),
            )
        if name == "bmat":
            if self.chance(0.5):
                return both(
                    lambda lib, x, strict: lib.vec_to_upper_tri(x, strict), self.fitted(e, (3,)), self.chance(0.5)
                )
            return both(lambda lib, x, a: lib.bmat([[x, a], [a.T, x]]), self.fitted(e, (2, 2)), self.data((2, 2)))
        return None

    def reduced(self, e, kind, other):
        name = self.pick(["sum", "mean", "cumsum", "trace", "diff", "upper_tri"])
        if name in ("sum", "mean"):
            return both(lambda lib, x, where: getattr(lib, name)(x, **where), e, self.axis(e))
        if name == "cumsum" and e.shape:
            return both(lambda lib, x, axis: lib.cumsum(x, axis), e, int(self.rng.integers(len(e.shape))))
        if name in ("trace", "upper_tri"):
            # CVXPY's upper_tri has a value of another shape than its own, which then broadcasts wrongly.
            return both(lambda lib, x: lib.vec(getattr(lib, name)(x), order="C"), self.square(e))
        if name == "diff" and kind == "any" and e.shape and e.shape[0] > 1:
            return both(lambda lib, x, k: lib.diff(x, k), e, int(self.rng.integers(1, min(e.shape[0], 3))))
        return None

    def multiplied(self, e, kind, other):
        name = self.pick(
            [
                "left",
                "left",
                "right",
                "multiply",
                "multiply",
                "scale",
                "divide",
                "kron",
                "convolve",
                "outer",
                "vdot",
                "einsum",
            ]
        )
        count = int(self.rng.integers(1, 6))
        if name in ("left", "right") and e.shape:
            if name == "left":
                return both(
                    lambda lib, a, x: a @ x,
                    self.data(self.pick([(count,), (count,), ()]) + (e.shape[-min(2, len(e.shape))],), kind),
                    e,
                )
            return both(lambda lib, x, a: x @ a, e, self.data((e.shape[-1],) + self.pick([(count,), ()]), kind))
        if name == "multiply":
            return both(lambda lib, a, x: lib.multiply(a, x), self.data(e.shape[int(self.chance(0.3)) :], kind), e)
        if name == "scale":
            return both(lambda lib, a, x: a * x, self.data((), kind), e)
        if name == "divide":
            return both(lambda lib, x, a: x / a, e, self.data(self.pick([(), e.shape]), "pos"))
        if name == "kron":
            pair = [self.data((2, int(self.rng.integers(1, 3))), kind), self.fitted(e, (2, 2))]
            return both(lambda lib, a, b: lib.kron(a, b), *pair[:: self.pick([1, -1])])
        if name == "convolve":
            return both(lambda lib, a, x: lib.convolve(a, x), self.data((count,), kind), self.vector(e))
        if name == "outer":
            return both(lambda lib, x, a: lib.outer(x, a), self.fitted(e, (3,)), self.data((2,), kind))
        if name == "vdot" and e.shape:
            return both(lambda lib, a, x: lib.vdot(a, x), self.data(e.shape, kind), e)
        if name == "einsum":
            words, shape = self.pick(
                [("ij,jk->ik", (3, 2)), ("ij,kj->k", (4, 3)), ("ij,i->ji", (2,)), ("ij,k->kji", (2,))]
            )
            return both(lambda lib, x, a: lib.einsum(words, x, a), self.fitted(e, (2, 3)), self.data(shape, kind))
        return None

    def combined(self, e, kind, other):
        name = self.pick(["add", "add", "stack", "shift", "shift"])
        if name == "add":
            return both(lambda lib, x, y: x + y, e, other(self.pick([e.shape, e.shape, (), e.shape[1:]])))
        if name == "stack" and e.shape:
            join = self.pick(["hstack", "vstack", "concatenate", "stack"])
            where = {"axis": int(self.rng.integers(len(e.shape)))} if join in ("concatenate", "stack") else {}
            return both(
                lambda lib, x, y: getattr(lib, join)([x, y], **where), e, self.pick([other, self.data])(e.shape)
            )
        return None
