# %% [markdown]
# # Penalties on differences: when did the trend change, and what is under the noise?
#
# An $\ell_1$ penalty on second differences makes a fit piecewise linear, and lets the data choose the corners.
# The penalty has the form $\psi(Dx)$, where $D$ has full row rank, so the route is primal-dual-primal.

# %%
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import hpmodel as hp

rng = np.random.default_rng(0)
days = np.arange(1000)
sales = np.interp(days, [0, 300, 450, 800, 999], [10, 16, 12, 13, 20]) + rng.standard_normal(1000)

trend = hp.Variable(1000, name="trend")
problem = hp.Problem(hp.Minimize(hp.sum_squares(trend - sales) / 2 + 1000 * hp.norm1(hp.diff(trend, 2))))
print(problem.explain())
problem.solve()
print("corners near the days", 1 + np.flatnonzero(np.abs(np.diff(trend.value, 2)) > 5e-3))

# %% [markdown]
# ## An image
#
# Total variation penalises the length of the gradient at each pixel. There are now twice as many differences as
# pixels, so the rows of $D$ are dependent, and the plan takes another route.

# %%
clean = load_sample_image("china.jpg")[20:340:4, 40:360:4].mean(axis=2) / 255
noisy = clean + 0.12 * rng.standard_normal(clean.shape)
image = hp.Variable(clean.shape, name="image")
problem = hp.Problem(hp.Minimize(hp.sum_squares(image - noisy) / 2 + 0.06 * hp.tv(image)))
print(problem.explain())
problem.solve(tol=1e-6)
print(f"the error falls from {np.std(noisy - clean):.3f} to {np.std(image.value - clean):.3f}")

# %%
figure, axes = plt.subplots(1, 3, figsize=(9, 3), width_ratios=[1.6, 1, 1], layout="constrained")
axes[0].plot(days, sales, ".", color="lightgrey", markersize=3)
axes[0].plot(days, trend.value)
axes[0].set(xlabel="day", ylabel="sales", title="A piecewise linear trend")
for ax, pixels, title in zip(axes[1:], (noisy, image.value), ("Noisy", "Denoised")):
    ax.imshow(pixels, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
