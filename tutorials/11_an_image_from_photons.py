# %% [markdown]
# # An image from photon counts: what did the microscope see?
#
# In dim light a camera counts a few photons in each pixel, and its lens blurs them first. The counts follow Poisson's
# law, so their noise grows with the brightness, and least squares is the wrong fit. This is the imaging model that
# Tran-Dinh, Liang and Toh name: a Poisson likelihood, with a penalty on differences.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator

import hpmodel as hp

side = 64
rows, columns = np.mgrid[:side, :side]
cells = np.ones((side, side))
for row, column, radius, brightness in [(22, 20, 14, 9), (20, 17, 5, 15), (44, 44, 12, 14), (14, 50, 4, 22)]:
    cells += brightness * (np.hypot(rows - row, columns - column) < radius)


def blur(pixels):
    return gaussian_filter(pixels.reshape(side, side), sigma=1.2, mode="wrap").ravel()


dark_count = 0.2
counts = np.random.default_rng(0).poisson(blur(cells) + dark_count)

# %% [markdown]
# ## The model
#
# The lens is a function, and its matrix is never formed. This blur is symmetric, so it is its own adjoint. Total
# variation favours flat regions with sharp edges.

# %%
lens = LinearOperator((side**2, side**2), matvec=blur, rmatvec=blur, dtype=float)
image = hp.Variable((side, side), name="image")
rates = lens @ hp.vec(image, order="C") + dark_count
fit = hp.sum(rates) - counts @ hp.log(rates)
problem = hp.Problem(hp.Minimize(fit + 0.2 * hp.tv(image)), [image >= 0])
print(problem.explain())

# %% [markdown]
# The logarithms make the fit a barrier, so Theorem 4.3 holds. Primal-dual-primal would fail even without the bound,
# since an image has twice as many differences as pixels. The solver turns each Newton step into a sequence of
# denoising problems, and the conjugate of the likelihood gives it a duality gap.

# %%
problem.solve(tol=1e-6)
print(f"{problem.status}, and at most {problem.result.gap:.2g} above the optimum")
observed = counts.reshape(side, side)
print(f"the error falls from {np.std(observed - cells):.2f} to {np.std(image.value - cells):.2f} photons")

# %%
figure, axes = plt.subplots(1, 4, figsize=(10, 2.7), width_ratios=[1, 1, 1, 1.4], layout="constrained")
pictures = {"The specimen": cells, "Photon counts": observed, "Reconstruction": image.value}
for ax, (title, pixels) in zip(axes, pictures.items()):
    ax.imshow(pixels, cmap="gray", vmin=0, vmax=28)
    ax.set(title=title, xticks=[], yticks=[])
axes[3].plot(observed[20], ".", color="lightgrey")
axes[3].plot(cells[20], color="black", linewidth=1)
axes[3].plot(image.value[20])
axes[3].set(title="Along row 20", xlabel="column", ylabel="photons")
plt.show()
