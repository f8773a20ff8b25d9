"""Models on the edge of each recognised structure. Each family draws its pattern or a near miss of it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp


class Draw:
    """The same draws for each library `lib`. `story` lists the choices."""

    def __init__(self, lib, seed):
        self.lib, self.rng, self.story = lib, np.random.default_rng(seed), []
        self.is_integral, self.terms, self.constraints = self.rng.random() < 0.3, [], []

    def one(self, words):
        self.story.append(word := str(self.rng.choice(words.split())))
        return word

    def normal(self, *shape):
        values = self.rng.standard_normal(shape)
        return np.round(2 * values) if self.is_integral else values

    def weights(self, *shape):
        return self.rng.uniform(0.2, 2, shape)

    def design(self, rows, columns):
        matrix = self.normal(rows, columns) / np.sqrt(min(rows, columns))
        kind = self.one("dense dense sparse twins")
        if kind == "twins":
            matrix[:, 1], matrix[1] = matrix[:, 0], matrix[0]
        return sp.csr_array(matrix * (self.rng.random(matrix.shape) < 0.3)) if kind == "sparse" else matrix

    def loss(self, x, kinds="squares squares weighted holes data logistic poisson huber tilted"):
        lib, n, kind = self.lib, x.size, self.one(kinds)
        y, A = self.normal(n) + np.repeat(self.normal(n), 5)[:n], self.design(2 * n if n < 100 else 30, n)
        b = self.normal(A.shape[0])
        weights = self.weights(n) * (self.rng.random(n) < (0.8 if kind == "holes" else 1))
        self.terms.append(
            {
                "squares": lambda: lib.sum_squares(x - y),
                "weighted": lambda: weights @ lib.square(x - y),
                "holes": lambda: weights @ lib.square(x - y),
                "tilted": lambda: lib.sum_squares(x) / 2 - y @ x,
                "data": lambda: lib.sum_squares(A @ x - b),
                "root": lambda: 3 * lib.norm(A @ x - b),
                "median": lambda: lib.norm1(A @ x - b),
                "logistic": lambda: (
                    lib.sum(lib.logistic(lib.multiply(np.sign(b + 0.1), A @ x))) + 0.01 * lib.sum_squares(x)
                ),
                "poisson": lambda: lib.sum(lib.exp(x)) - (1 + np.abs(np.round(y))) @ x,
                "huber": lambda: lib.sum(lib.huber(x - y, 0.5)),
            }[kind]()
        )

    def separable(
        self, x, kinds="none none none l1 l1-varied l1-shifted hinge box box-varied nonneg l1+box l1+far fixed"
    ):
        lib, kind, shape = self.lib, self.one(kinds), x.shape
        penalties = {
            "l1": 0.3 * lib.abs(x),
            "l1+box": 0.3 * lib.abs(x),
            "l1+far": 0.3 * lib.abs(x),
            "l1-shifted": 0.5 * lib.abs(x - 0.4),
            "l1-varied": lib.multiply(self.weights(*shape), lib.abs(x)),
            "hinge": lib.pos(x - 0.2) + 0.2 * lib.neg(x + 0.3),
        }
        bounds = {
            "box": [x >= -0.5, x <= 0.8],
            "l1+box": [x >= -0.5, x <= 0.8],
            "l1+far": [x >= 0.2],
            "nonneg": [x >= 0],
            "box-varied": [lib.abs(x) <= self.weights(*shape)],
            "fixed": [x[::4] == 0.3],
        }
        self.terms += [lib.sum(penalties[kind])] if kind in penalties else []
        self.constraints += bounds.get(kind, [])

    def differences(self, x, first, second):
        lib, count = self.lib, len(first)
        slant = np.where(
            np.arange(count) == count // 2,
            {"exact": 1, "slanted": 1.01, "summed": -1}[self.one("exact exact exact exact slanted summed")],
            1,
        )
        d = (
            x[second]
            - lib.multiply(slant, x[first])
            - (0.1 if self.one("level level level level offset") == "offset" else 0)
        )
        d = (
            lib.multiply(self.weights(count) * self.rng.choice([-1, 1], count), d)
            if self.one("plain scaled") == "scaled"
            else d
        )
        kind = self.one("tv tv weighted lopsided order order-gaps both band tied mixed")
        half = count // 2
        self.terms += {
            "tv": [lib.norm1(d)],
            "both": [lib.norm1(d)],
            "weighted": [(self.weights(count) * (self.rng.random(count) < 0.9)) @ lib.abs(d)],
            "lopsided": [lib.sum(lib.pos(d)) + 0.1 * lib.sum(lib.neg(d))],
            "tied": [lib.norm1(d)],
            "mixed": [lib.norm1(d[:half])],
        }.get(kind, [])
        self.constraints += {
            "order": [d >= 0],
            "both": [d <= 0],
            "order-gaps": [d[::2] >= 0, d[1::4] <= 0],
            "band": [lib.abs(d) <= 0.3],
            "tied": [d[::3] == 0],
            "mixed": [d[half:] >= 0],
        }.get(kind, [])

    # The families

    def chain(self):
        n = int(self.rng.integers(5, 50))
        x, order = (
            self.lib.Variable(n, name="x"),
            self.rng.permutation(n) if self.one("sorted shuffled") == "shuffled" else np.arange(n),
        )
        edges = np.array([order[:-1], order[1:]])
        extra = {"cycle": [order[-1], order[0]], "fork": [order[1], order[3]], "twice": [order[1], order[0]]}
        kind = self.one("path path path broken cycle fork twice")
        edges = (
            np.column_stack([edges, extra[kind]])
            if kind in extra
            else np.delete(edges, 2, axis=1)
            if kind == "broken"
            else edges
        )
        self.loss(x)
        self.differences(x, *edges)
        self.separable(x)

    def graph(self):
        lib, kind = self.lib, self.one("image image cluster cluster-skewed random")
        X = lib.Variable((int(self.rng.integers(3, 9)), 4), name="X")
        x, (first, second) = lib.vec(X, order="F"), np.triu_indices(X.shape[0], 1)
        self.loss(x, "squares squares weighted tilted holes")
        if kind == "image":
            self.terms.append(0.7 * lib.tv(X))
        elif kind == "random":
            first = self.rng.integers(0, x.size, 2 * x.size)
            self.differences(x, first, (first + self.rng.integers(1, x.size, len(first))) % x.size)
        else:
            d = (
                lib.multiply(self.weights(len(first), 4), X[first] - X[second])
                if kind == "cluster-skewed"
                else X[first] - X[second]
            )
            self.terms.append(0.3 * self.weights(len(first)) @ lib.norm(d, 2, axis=1))
        self.separable(x)

    def groups(self):
        lib, n = self.lib, 4 * int(self.rng.integers(2, 10))
        x, groups = lib.Variable(n, name="x"), list(self.rng.permutation(n).reshape(-1, 4))
        kind = self.one("disjoint disjoint overlap nested twice repeated skewed shifted partial ball")
        groups += {
            "overlap": [np.r_[groups[0][:2], groups[1][:2]]],
            "nested": [groups[0][:2]],
            "twice": [groups[0][::-1]],
        }.get(kind, [])
        groups[0] = np.r_[groups[0], groups[0][:1]] if kind == "repeated" else groups[0]
        args = [
            lib.multiply(self.weights(len(g)), x[g]) if kind == "skewed" else x[g] - 0.3 * (kind == "shifted")
            for g in groups[kind == "partial" :]
        ]
        total = sum(float(self.weights()) * lib.norm(arg) for arg in args)
        self.constraints += [total <= 2] * (kind == "ball")
        self.terms += [total] * (kind != "ball")
        self.loss(x, "squares weighted data data root logistic huber")
        self.separable(x)

    def simplex(self):
        lib, n = self.lib, int(self.rng.integers(3, 40))
        x, prices = lib.Variable(n, name="x"), self.weights(n)
        prices[0] *= {"plain": 1, "negative": -1, "free": 0}[self.one("plain plain plain negative free")]
        prices *= self.rng.choice([1, -1])
        lower = {"zero": np.zeros(n), "varied": -self.weights(n)}[self.one("zero varied")]
        total, kind = prices @ (lower + 1 / n), self.one("== == == <= capped loose")
        self.constraints += [x >= lower, prices @ x <= total if kind == "<=" else prices @ x == total]
        self.constraints += {
            "capped": [x <= lower + 3 / n],
            "loose": [x <= lower + abs(prices.sum() / n) / np.maximum(abs(prices), 0.1)],
        }.get(kind, [])
        self.loss(x, "squares data root logistic poisson huber")
        self.separable(x, "none none none l1 l1-shifted")

    def separable_dual(self):
        lib, n, rows = self.lib, int(self.rng.integers(8, 60)), int(self.rng.integers(1, 7))
        x, inside, w = lib.Variable(n, name="x"), self.rng.uniform(0.3, 0.7, n), self.weights(n)
        u = {"plain": x, "scaled": lib.multiply(w, x), "shifted": x + 0.2, "flipped": 1 - x}[
            self.one("plain plain scaled shifted flipped")
        ]
        atoms = {
            "entr": lambda u: -lib.entr(u),
            "log": lambda u: -lib.log(u),
            "exp": lib.exp,
            "square": lib.square,
            "root": lambda u: -lib.sqrt(u),
            "inverse": lib.inv_pos,
            "1.5": lambda u: lib.power(u, 1.5),
            "3": lambda u: lib.power(u, 3),
            "logistic": lib.logistic,
            "kl": lambda u: lib.kl_div(u, 0.5),
        }
        first, second = (atoms[self.one(" ".join(atoms))] for _ in range(2))
        spread = self.one("whole whole halves overlap bare")
        cut = {"whole": n, "bare": n - 1}.get(spread, n // 2)
        self.terms += [w[:cut] @ first(u[:cut]), self.normal(n) @ x]
        self.terms += [lib.sum(second(u[cut - (spread == "overlap") :]))] if spread in ("halves", "overlap") else []
        A = self.design(rows + 1, n)
        b, kind = A @ inside, self.one("== <= range hinge abs twice kink+bound")
        self.constraints += {
            "==": [A @ x == b],
            "<=": [A @ x <= b],
            "range": [A @ x <= b + 0.1, 2 * A @ x >= 2 * b - 0.1],
            "twice": [A @ x == b, A @ x <= b],
            "kink+bound": [A @ x <= b + 0.1],
        }.get(kind, []) + [lib.sum(x) == inside.sum()]
        self.terms += {
            "hinge": [lib.sum(lib.pos(A @ x - b))],
            "abs": [lib.norm1(A @ x - b)],
            "kink+bound": [lib.norm1(A @ x - b)],
        }.get(kind, [])
        self.separable(x, "none none nonneg box l1 l1-shifted l1+box l1+far hinge")

    def columns(self):
        lib, n = self.lib, 4 * int(self.rng.integers(40, 120))
        x, kind = (
            lib.Variable(n, name="x"),
            self.one("zero-sum ball weighted-ball shifted-ball group-ball pursuit program ceiling"),
        )
        A = self.design(12, n)
        b = A @ (self.rng.random(n) < 0.03)
        if kind in ("pursuit", "program"):
            self.constraints += [A @ x == b] + [x >= 0] * (kind == "program")
            self.terms += [
                (self.weights(n) - 0.3 * (self.one("bounded doubtful") == "doubtful")) @ x
                if kind == "program"
                else lib.norm1(x)
            ]
            return
        self.loss(x, "data data root median logistic")
        self.constraints += [
            {
                "zero-sum": lib.sum(x) == 0,
                "ball": lib.norm1(x) <= 2,
                "weighted-ball": self.weights(n) @ lib.abs(x) <= 2,
                "ceiling": A @ x <= b,
                "shifted-ball": lib.norm1(x - 0.1) <= 2,
                "group-ball": lib.sum(lib.norm(lib.reshape(x, (4, n // 4), order="F"), 2, axis=0)) <= 2,
            }[kind]
        ]
        self.separable(x, "l1 l1-varied l1-shifted l1+box hinge" + " none none nonneg box" * ("ball" in kind))

    def rows(self):
        lib, n, count = self.lib, int(self.rng.integers(2, 7)), int(self.rng.integers(150, 900))
        x, A = lib.Variable(n, name="x"), self.design(count, n)
        r = A @ x - self.normal(count) * (1 + 30 * (self.rng.random(count) < 0.02))
        kind = self.one("median quantile weighted hinge dead-zone cvar minimax polytope circle balls mixed")
        if kind in ("circle", "balls"):
            points, t = self.normal(count // 3, n), lib.Variable(name="t")
            distances = lib.norm(points - lib.reshape(x, (1, n), order="C"), 2, axis=1)
            self.constraints += [
                distances
                <= (t if kind == "circle" else 2 * np.abs(points).sum(axis=1).max() * self.weights(len(points)))
            ]
            self.terms += [t if kind == "circle" else self.normal(n) @ x + lib.square(t)]
        else:
            self.terms += [
                {
                    "median": lib.norm1(r),
                    "quantile": lib.sum(0.95 * lib.pos(r) + 0.05 * lib.neg(r)),
                    "weighted": self.weights(count) ** 4 @ lib.abs(r),
                    "hinge": lib.sum(lib.pos(1 - r)) + lib.sum_squares(x),
                    "dead-zone": lib.sum(lib.pos(lib.abs(r) - 0.5)),
                    "cvar": lib.cvar(r, 0.9),
                    "minimax": lib.norm_inf(r),
                    "polytope": self.normal(n) @ x,
                    "mixed": lib.norm1(r),
                }[kind]
            ]
            self.constraints += [A @ x <= self.weights(count) - 0.21 * (self.one("open open shut") == "shut")] * (
                kind in ("polytope", "mixed")
            )
        self.separable(x)

    def covariance(self):
        lib, n = self.lib, int(self.rng.integers(2, 7))
        X, root = (
            lib.Variable((n, n), name="X", **{self.one("symmetric PSD"): True}),
            self.rng.standard_normal((n, int(self.rng.choice([n - 1, 3 * n])))),
        )
        S, W = root @ root.T / root.shape[1], self.weights(n, n)
        inside = {"X": X, "2X": 2 * X, "X+I": X + 0.1 * np.eye(n), "block": X[1:, 1:]}[self.one("X X X 2X X+I block")]
        self.terms += [lib.trace(S @ X) - float(self.weights()) * lib.log_det(inside)]
        self.terms += [
            {
                "l1": 0.2 * lib.sum(lib.abs(X)),
                "uneven": 0.3 * lib.sum(lib.multiply(W, lib.abs(X))),
                "target": 0.4 * lib.sum(lib.abs(X - (W + W.T) / 9)),
                "ridge": 0.1 * lib.sum_squares(X - W) + 0.1 * lib.sum(lib.abs(X)),
                "blocks": 0.3 * lib.norm(X[:1, 1:], "fro") + 0.1 * lib.trace(X),
                "whole": 0.3 * lib.norm(X, "fro"),
                "rows": 0.2 * lib.sum(lib.norm(X, 2, axis=0)),
                "hinge": lib.sum(lib.pos(X)) / 5,
                "heavy": 5 * lib.sum(lib.abs(X)),
            }[self.one("l1 uneven target ridge blocks whole rows hinge heavy")]
        ]
        self.constraints += {
            "zero": [X[0, 1] == 0],
            "known": [X[0, 1] == 0.3],
            "signs": [lib.upper_tri(X) <= 0],
            "box": [lib.abs(X) <= 0.7],
            "unit": [lib.diag(X) == 1],
            "trace": [lib.trace(X) <= 1],
            "mirror": [X[0, 1] >= 0.1, X[1, 0] <= 0.2],
            "clash": [X[0, 1] >= 2, lib.diag(X) <= 1],
        }.get(self.one("free free zero known signs box unit trace mirror clash"), [])

    def design_of_experiments(self):
        lib, n, order = self.lib, int(self.rng.integers(6, 40)), int(self.rng.integers(2, 5))
        x, V = lib.Variable(n, name="x"), self.rng.standard_normal((n, order))
        M, kind = V.T @ lib.diag(x) @ V, self.one("plain plain prior loss scaled")
        M = {
            "plain": M,
            "prior": M + np.eye(order),
            "loss": M - 0.05 * np.eye(order),
            "scaled": V.T @ lib.diag(lib.multiply(self.weights(n), x) + 0.01) @ V,
        }[kind]
        self.terms += [
            {"D": lambda: -lib.log_det(M), "A": lambda: lib.tr_inv(M), "E": lambda: -lib.lambda_min(M)}[
                self.one("D D A E")
            ]()
        ]
        self.constraints += (
            [x >= 0, lib.sum(x) == 1]
            + [x <= 2 / n] * (self.one("free capped") == "capped")
            + [M >> 0] * (self.one("bare bare psd") == "psd")
        )

    def matrices(self):
        lib, n = self.lib, int(self.rng.integers(2, 7))
        kind = self.one("nuclear nuclear ball correlation sparse-pca centred")
        X = (
            lib.Variable((n, n + 1), name="X")
            if kind in ("nuclear", "ball")
            else lib.Variable((n, n), name="X", symmetric=self.one("symmetric general") == "symmetric")
        )
        Y, seen = self.normal(*X.shape), self.rng.random(X.shape) < 0.7
        self.terms += [lib.normNuc(X)] if kind == "nuclear" else []
        self.constraints += {
            "nuclear": list,
            "ball": lambda: [lib.normNuc(X) <= 2],
            "correlation": lambda: [X >> 0, lib.diag(X) == 1],
            "sparse-pca": lambda: [X >> 0, lib.trace(X) == 1],
            "centred": lambda: [X >> 0, lib.sum(X) == 0],
        }[kind]()
        self.terms += [
            {
                "squares": lib.sum_squares(X - Y),
                "seen": lib.sum_squares(lib.multiply(seen, X - Y)),
                "robust": 0.5 * lib.sum(lib.abs(X - Y)),
            }[self.one("squares seen robust")]
        ]
        self.separable(lib.vec(X, order="F"), "none none l1 box nonneg")

    def multinomial(self):
        lib, classes = self.lib, int(self.rng.integers(2, 5))
        count = int(self.rng.choice([classes, 30, 120]))
        A, W, b = self.design(count, 8), lib.Variable((8, classes), name="W"), lib.Variable((1, classes), name="b")
        kind = self.one("plain intercept transposed scaled reversed")
        scores = {
            "plain": A @ W,
            "intercept": A @ W + b,
            "transposed": (W.T @ A.T).T,
            "scaled": lib.multiply(self.weights(count, classes), A @ W),
            "reversed": (A @ W)[:, ::-1] + b,
        }[kind]
        labels = np.eye(classes)[np.arange(count) % classes]
        self.terms += [
            lib.sum(lib.log_sum_exp(scores, axis=int(self.one("1 1 1 0"))))
            - lib.sum(lib.multiply(labels, scores))
            + 0.01 * lib.sum_squares(b)
        ]
        self.terms += [
            lib.sum(lib.norm(W, 2, axis=1)) / 2 if self.one("groups ridge") == "groups" else 0.05 * lib.sum_squares(W)
        ]
        self.separable(lib.vec(W, order="F"))

    def operators(self):
        lib, n = self.lib, int(self.rng.integers(205, 260))
        x, kind = lib.Variable(n, name="x"), self.one("cumsum twice matrix-cumsum trend products stacked")
        A, B = self.rng.standard_normal((2, 110, n)) / 10
        image = {
            "cumsum": lambda: lib.cumsum(x) / 5,
            "twice": lambda: lib.cumsum(lib.cumsum(x)[::-1]) / 500,
            "trend": lambda: x,
            "matrix-cumsum": lambda: lib.vec(lib.cumsum(lib.vstack([x, x[::-1]]), axis=1), order="C") / 5,
            "products": lambda: (B.T @ lib.multiply(self.weights(110), A @ x[::-1]))[self.rng.integers(0, n, 90)],
            "stacked": lambda: lib.hstack([A @ x, -(A @ x)[::2], x[:5]]),
        }[kind]()
        target = self.normal(image.size)
        self.terms += [
            {"squares": lib.sum_squares, "median": lib.norm1, "root": lib.norm}[
                self.one("squares squares median root")
            ](image - target)
        ]
        self.terms += [lib.norm1(lib.diff(x, 2)) if kind == "trend" else 0.1 * lib.sum_squares(x)]
        self.constraints += [image <= 0.5] * (self.one("free free capped") == "capped")
        self.separable(x)

    def problem(self):
        families = (
            "chain chain chain graph graph groups groups simplex separable_dual separable_dual separable_dual columns "
            "rows rows covariance covariance design_of_experiments matrices multinomial operators"
        )
        getattr(self, self.one(families))()
        cost = float(self.one("1 1 0.01 30")) * sum(self.terms)
        return self.lib.Problem(
            self.lib.Minimize(cost) if self.one("min min max") == "min" else self.lib.Maximize(-cost), self.constraints
        )
