# %% [markdown]
# # Coming from CVXPY: what does a limit on risk cost?
#
# We choose a portfolio of 30 simulated assets with the highest expected return under a limit on its variance. The model
# is written once, for a module `cp` that can be either library.

# %%
import cvxpy
import matplotlib.pyplot as plt
import numpy as np

import hpmodel as hp

rng = np.random.default_rng(0)
exposures = rng.normal(0.5, 0.6, (30, 3))
covariance = exposures @ exposures.T + np.diag(rng.uniform(0.5, 3, 30))
returns = 2 * np.sqrt(covariance.diagonal()) + rng.normal(0, 0.5, 30)


def portfolio(cp, limit):
    holdings = cp.Variable(30, nonneg=True, name="holdings")
    constraints = [cp.quad_form(holdings, covariance) <= limit, cp.sum(holdings) == 1, holdings <= 0.2]
    return cp.Problem(cp.Maximize(returns @ holdings), constraints)


problem = portfolio(hp, 1.0)
print(problem.explain())
problem.solve()
price = problem.constraints[0].dual_value
print(f"return {problem.value:.4f}; one more unit of variance would add {price:.4f}")

# %% [markdown]
# ## The bridge
#
# Existing CVXPY code needs one line. hpmodel then fills in CVXPY's own values, duals and status.

# %%
hp.register_with_cvxpy()
theirs = portfolio(cvxpy, 1.0)
theirs.solve(method="hpmodel")
print(f"{theirs.status}: return {theirs.value:.4f}, dual {theirs.constraints[0].dual_value:.4f}")

# %% [markdown]
# ## The frontier
#
# A dual value is the slope of the optimal value in the constraint's limit. Sweep the limit to see that.

# %%
limit = hp.Parameter(nonneg=True, name="limit")
frontier = portfolio(hp, limit).solve_path(limit, np.linspace(0.4, 3, 25))

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(frontier.values, frontier.objectives, label="best return")
near = np.array([0.5, 1.5])
ax.plot(near, problem.value + price * (near - 1), "--", label="slope from the dual value")
ax.plot(1, problem.value, "ko")
ax.set(xlabel="limit on the variance", ylabel="expected return")
ax.legend()
plt.show()
