# %% [markdown]
# # Counts: what drives the number of insurance claims?
#
# We simulate 1,500 policies with 25 risk factors, of which four matter. A Poisson regression with an $\ell_1$ penalty
# should find those four, and cross-validation chooses the penalty's weight.

# %%
import matplotlib.pyplot as plt
import numpy as np

import hpmodel as hp

rng = np.random.default_rng(0)
X = rng.standard_normal((1500, 25))
claims = rng.poisson(np.exp(X[:, :4] @ [0.4, -0.3, 0.2, 0.1] - 0.5))

w, b = hp.Variable(25, name="w"), hp.Variable(name="b")
weight = hp.Parameter(nonneg=True, value=0.02, name="weight")


def model(rows):
    scores = X[rows] @ w + b
    loss = hp.mean(hp.exp(scores) - hp.multiply(claims[rows], scores))
    ridge = hp.sum_squares(w) + hp.square(b)
    return hp.Problem(hp.Minimize(loss + 1e-4 * ridge + weight * hp.norm1(w)))


# %% [markdown]
# The exponential has no bound on its curvature, so Theorem 4.1 fails. But its third derivative is bounded by its
# second, and with the ridge term that makes `f` self-concordant: Theorem 4.2.

# %%
problem = model(np.arange(1500))
print(problem.explain())

# %% [markdown]
# ## A path, and cross-validation
#
# Without values, `solve_path` starts at the smallest weight that makes `w` zero. Each fold then follows the same
# weights, and is scored on the rows that it has not seen.

# %%
path = problem.solve_path(weight)
held_out = np.zeros(len(path.values))
for fold in range(5):
    unseen = np.arange(1500) % 5 == fold
    fitted = model(~unseen).solve_path(weight, path.values)
    scores = X[unseen] @ fitted[w].T + fitted[b]
    held_out += np.mean(np.exp(scores) - claims[unseen, None] * scores, axis=0) / 5

best = held_out.argmin()
print(f"best weight {path.values[best]:.4f}; the largest effects are {np.argsort(-np.abs(path[w][best]))[:4]}")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
path.plot(left).set(title="Coefficients along the path")
right.semilogx(path.values, held_out)
right.set(xlabel="weight", ylabel="loss on unseen rows", title="Cross-validation")
for ax in (left, right):
    ax.axvline(path.values[best], color="black", linestyle=":")
plt.show()
