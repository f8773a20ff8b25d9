# %% [markdown]
# # A sparse model with a constraint: which microbes matter?
#
# A sequencer tells each microbe's share of a sample, not its amount. A model in the logarithms of the shares ignores
# the unknown total only if its coefficients sum to zero. That one constraint rules out every lasso package.

# %%
import matplotlib.pyplot as plt
import numpy as np

import hpmodel as hp

rng = np.random.default_rng(0)
amounts = np.exp(rng.standard_normal((200, 3000)))
logs = np.log(amounts / amounts.sum(axis=1, keepdims=True))
truth = np.zeros(3000)
truth[[100, 700, 1300, 1900, 2500]] = 2, -1.5, 1, -2.5, 1
outcome = logs @ truth + 0.5 * rng.standard_normal(200)

effects, baseline = hp.Variable(3000, name="effects"), hp.Variable(name="baseline")
fit = hp.sum_squares(logs @ effects + baseline - outcome) / 400
balance = hp.sum(effects) == 0
problem = hp.Problem(hp.Minimize(fit + 0.15 * hp.norm1(effects)), [balance])
print(problem.explain())

# %% [markdown]
# The plan names coordinate descent, as it would for a plain lasso. The constraint needs only one multiplier, which
# each Newton step corrects. Most coefficients rest at zero while a hundred or so are fitted, and the final test is on
# all 3,000, so the answer and its dual values are those of the whole model.

# %%
problem.solve()
penalised = effects.value
print("chosen:", np.flatnonzero(penalised), f"with the multiplier {balance.dual_value:.4f}")

# %% [markdown]
# A budget for the coefficients, in place of a penalty, is found to be the same kind of model.

# %%
problem = hp.Problem(hp.Minimize(fit), [balance, hp.norm1(effects) <= np.abs(penalised).sum()])
problem.solve()
print(problem.result.solver, f"differs by {np.abs(effects.value - penalised).max():.0e}")

# %%
figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.vlines(np.arange(3000), 0, penalised, label="estimate")
ax.plot(np.flatnonzero(truth), truth[truth != 0], "o", color="tab:orange", label="truth")
ax.axhline(0, color="grey", linewidth=0.5)
ax.set(xlabel="microbe", ylabel="coefficient", title="Five of 3,000, summing to zero")
ax.legend()
plt.show()
