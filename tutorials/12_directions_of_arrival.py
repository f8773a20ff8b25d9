# %% [markdown]
# # A complex model: where do the signals come from?
#
# A row of antennas hears a few distant sources. A wave reaches each antenna with its own phase, so one snapshot is a
# vector of complex numbers. It is a sum of a few *steering vectors*, one for each source, plus noise.

# %%
import matplotlib.pyplot as plt
import numpy as np

import hpmodel as hp

rng = np.random.default_rng(0)
antenna_count = 40
angles = np.linspace(-60, 60, 241)
# The antennas stand half a wavelength apart.
phases = np.pi * np.outer(np.arange(antenna_count), np.sin(np.radians(angles)))
steering = np.exp(1j * phases) / np.sqrt(antenna_count)

truth = np.zeros(len(angles), complex)
truth[np.searchsorted(angles, [-32, 10, 14, 41])] = 1, 0.8j, -0.7 + 0.4j, 0.4
noise = rng.standard_normal(antenna_count) + 1j * rng.standard_normal(antenna_count)
snapshot = steering @ truth + 0.015 * noise

# %% [markdown]
# There are 241 directions and only 40 measurements, so we ask for few sources. The ℓ1 norm of a complex vector adds up
# the moduli of its entries, and leaves their phases free.

# %%
amplitudes = hp.Variable(len(angles), complex=True, name="amplitudes")
misfit = hp.sum_squares(steering @ amplitudes - snapshot) / 2
problem = hp.Problem(hp.Minimize(misfit + 0.06 * hp.norm1(amplitudes)))
print(problem.explain())

# %% [markdown]
# The plan counts two real variables for each amplitude. Each modulus is the norm of such a pair, so the model is a
# group lasso, and it gets that solver and its duality gap. The answer comes back as complex numbers.

# %%
problem.solve()
print(f"{problem.status}, with a gap of {problem.result.gap:.0e}")
for index in np.flatnonzero(np.abs(amplitudes.value) > 0.05):
    print(f"{angles[index]:5.1f} degrees: {amplitudes.value[index]:.2f}")

# %% [markdown]
# The classical estimate points the array in each direction in turn. Its peaks are wide, and have side lobes.

# %%
figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.plot(angles, np.abs(steering.conj().T @ snapshot), color="grey", linewidth=1, label="beam scan")
ax.vlines(angles, 0, np.abs(amplitudes.value), label="complex lasso")
ax.plot(angles[truth != 0], np.abs(truth[truth != 0]), "o", color="tab:orange", label="truth")
ax.set(xlabel="direction in degrees", ylabel="modulus", title="Four sources from one snapshot")
ax.legend()
plt.show()
