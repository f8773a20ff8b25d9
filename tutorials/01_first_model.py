# %% [markdown]
# # A first model: which measurements tell a malignant tumour from a benign one?
#
# The Wisconsin data has 30 measurements of the cell nuclei in each of 569 biopsies. Logistic regression with an
# $\ell_1$ penalty picks a few of them:
#
# $$\min_w \; \frac1n \sum_i \log(1 + e^{-y_i x_i^\top w}) + \frac{\mu}{2}\|w\|_2^2 + \rho\|w\|_1$$

# %%
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer

import hpmodel as hp

data = load_breast_cancer()
X = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0)
y = np.where(data.target == 0, 1, -1)  # 1 is malignant

w = hp.Variable(30, name="w")
loss = hp.mean(hp.logistic(-hp.multiply(y, X @ w)))
problem = hp.Problem(hp.Minimize(loss + 0.01 * hp.sum_squares(w) + 0.05 * hp.norm1(w)))

# %% [markdown]
# ## Read the plan
#
# `explain()` solves nothing. It splits the objective into a smooth `f` and a nonsmooth `g`, and checks the
# assumptions of each theorem. Each `yes` line is one assumption, with the constant that proves it. The lines that
# begin with `Not valid` say what rules the other routes out.

# %%
print(problem.explain())

# %% [markdown]
# ## Solve
#
# The gap is a proof: no `w` has an objective that is lower by more than that. The zeros are exact.

# %%
problem.solve()
print(f"{problem.status}: value {problem.value:.6f}, gap {problem.result.gap:.1e}")
print(f"{np.count_nonzero(w.value)} measurements classify {np.mean(np.sign(X @ w.value) == y):.1%} of the biopsies")

# %% [markdown]
# An intercept has no ridge term, so `f` is no longer strongly convex. The plan says so, and the solver stays the same.

# %%
b = hp.Variable(name="b")
loss = hp.mean(hp.logistic(-hp.multiply(y, X @ w + b)))
print(hp.Problem(hp.Minimize(loss + 0.01 * hp.sum_squares(w) + 0.05 * hp.norm1(w))).explain())

# %%
chosen = [column for column in np.argsort(w.value) if w.value[column] != 0]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.barh(data.feature_names[chosen], w.value[chosen])
left.set(xlabel="coefficient", title="The measurements that remain")
problem.result.plot(right).set(title="The solve")
plt.show()
