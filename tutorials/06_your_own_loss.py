# %% [markdown]
# # Your own loss: how do you calibrate a sensor that sometimes glitches?
#
# A few wild readings drag a least-squares line away. The loss $\log\cosh(t - y)$ is quadratic for small errors and
# linear for large ones. hpmodel has no such atom, so we make one from a SymPy formula.

# %%
import matplotlib.pyplot as plt
import numpy as np
import sympy

import hpmodel as hp

rng = np.random.default_rng(0)
temperature = np.linspace(0, 10, 80)
reading = 2 + 1.5 * temperature + 0.5 * rng.standard_normal(80)
reading[rng.choice(np.arange(45, 80), 9, replace=False)] = 0  # the sensor drops out when it is warm

t, y = sympy.symbols("t y")
log_cosh = hp.scalar_atom(sympy.log(sympy.cosh(t - y)), t, name="log_cosh")

# %% [markdown]
# hpmodel proves that the second derivative lies between 0 and 1, so the plan can name Theorem 4.1 for a loss that it
# has never seen.

# %%
X, line = np.column_stack([np.ones(80), temperature]), hp.Variable(2, name="line")
problem = hp.Problem(hp.Minimize(hp.sum(log_cosh(X @ line, y=reading)) + 1e-3 * hp.sum_squares(line)))
print(problem.explain())
problem.solve()
print("offset and gain:", line.value.round(2))

# %% [markdown]
# Cauchy's loss would resist the glitches even better, but it is not convex. It is refused, with a point that shows why.

# %%
try:
    hp.scalar_atom(sympy.log(1 + t**2), t, name="cauchy")
except hp.DCPError as error:
    print(error)

# %%
figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(temperature, reading, ".", color="grey")
ax.plot(temperature, X @ line.value, label="log-cosh")
ax.plot(temperature, X @ np.linalg.lstsq(X, reading)[0], "--", label="least squares")
ax.set(xlabel="temperature", ylabel="reading")
ax.legend()
plt.show()
