# %% [markdown]
# # Where to measure: which doses should a trial use?
#
# The response to a dose between 0 and 1 is modelled as a cubic. A D-optimal design shares the patients among the doses
# so that the confidence ellipsoid of the four coefficients is as small as it can be:
#
# $$\max_x \; \log\det \sum_i x_i v_i v_i^\top \quad \text{subject to } x \ge 0,\ \textstyle\sum_i x_i = 1$$

# %%
import matplotlib.pyplot as plt
import numpy as np

import hpmodel as hp

doses = np.linspace(0, 1, 201)
V = np.vander(doses, 4)
share = hp.Variable(len(doses), name="share")
information = hp.Maximize(hp.log_det(V.T @ hp.diag(share) @ V))

free = hp.Problem(information, [hp.simplex(share)])
print(free.explain())
free.solve()
unlimited = share.value
print("doses", doses[unlimited > 0], "shares", unlimited[unlimited > 0].round(3))

# %% [markdown]
# $-\log\det$ is a self-concordant barrier, so this is Theorem 4.3. Four doses are enough, with a quarter of the
# patients each; where the best dose lies between two grid points, they share its quarter.
#
# ## On a budget
#
# The drug is scarce, and the mean dose may not exceed 0.3. The theorem still holds; only the subproblem is harder.
# The constraint's dual value is the information that one more unit of mean dose would buy.

# %%
budget = doses @ share <= 0.3
limited = hp.Problem(information, [hp.simplex(share), budget])
print(limited.explain())
limited.solve()
print(f"efficiency {np.exp((limited.value - free.value) / 4):.0%}, price of the budget {budget.dual_value:.2f}")

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
for ax, design, title in zip(axes, (unlimited, share.value), ("No budget", "Mean dose at most 0.3")):
    ax.bar(doses, design, width=0.015)
    ax.set(xlabel="dose", title=title)
axes[0].set(ylabel="share of patients")
plt.show()
