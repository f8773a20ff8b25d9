# %% [markdown]
# # Inside the homotopy: what does the solver do between the start and the answer?
#
# For $0 < \tau \le 1$, the point $x^*(\tau)$ minimises $f + g / \tau$. It is easy to find for a small $\tau$, where the
# penalty keeps it sparse, and it is the answer at $\tau = 1$. We watch this on handwritten threes and eights.

# %%
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

import hpmodel as hp

pixels, digits = load_digits(return_X_y=True)
pair = np.isin(digits, (3, 8))
X, y = pixels[pair] / 16, np.where(digits[pair] == 3, 1, -1)

w, weight = hp.Variable(64, name="w"), hp.Parameter(nonneg=True, value=0.01, name="weight")
loss = hp.mean(hp.logistic(-hp.multiply(y, X @ w)))
problem = hp.Problem(hp.Minimize(loss + 0.01 * hp.sum_squares(w) + weight * hp.norm1(w)))
print(problem.explain())
figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")

# %% [markdown]
# ## The path in τ
#
# Dividing the penalty by $\tau$ is the same as raising its weight, so `solve_path` draws the path.

# %%
taus = np.linspace(0.05, 1, 60)
axes[0, 0].plot(taus, problem.solve_path(weight, 0.01 / taus)[w], linewidth=1)
axes[0, 0].set(xlabel="τ", ylabel="coefficient", title="The path x*(τ)")

# %% [markdown]
# ## Two schedules
#
# The certified schedule follows a theorem's formulas, here those of Theorem 4.1, and every step obeys its bound. The
# adaptive schedule takes the longest steps that a line search accepts. Both end with the same certificate.

# %%
for ax, schedule in ((axes[0, 1], "certified"), (axes[1, 0], "adaptive")):
    problem.solve(schedule=schedule, warm_start=False)
    print(f"{schedule}: {problem.solver_stats.num_iters} steps, gap {problem.result.gap:.1e}")
    problem.result.plot(ax).set(title=f"The {schedule} schedule")

# %% [markdown]
# ## Three metrics
#
# Each step minimises a quadratic model. The better its matrix matches the Hessian, the fewer steps are needed.

# %%
for metric in ("newton", "quasi-newton", "diagonal"):
    problem.solve(metric=metric, warm_start=False)
    gaps = [step.gap for step in problem.result.trace]
    axes[1, 1].semilogy(np.arange(1, len(gaps) + 1), gaps, label=metric)
axes[1, 1].set(xlabel="step", ylabel="duality gap", title="Three metrics")
axes[1, 1].legend()
plt.show()
