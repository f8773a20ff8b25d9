# %% [markdown]
# # Solving again: a controller in a loop, and a penalty tuned by its gradient
#
# A cart must follow a moving target with a limited force. At each tick the controller plans twenty steps ahead and
# applies the first. Only the state and the target change, so they are parameters, and the model is built once.

# %%
import matplotlib.pyplot as plt
import numpy as np

import hpmodel as hp

rng = np.random.default_rng(0)
A, B = np.array([[1, 0.1], [0, 0.98]]), np.array([[0.005], [0.1]])
state, target = hp.Parameter(2, name="state"), hp.Parameter(name="target")
x, force = hp.Variable((2, 21), name="x"), hp.Variable((1, 20), name="force", bounds=(-1, 1))
cost = hp.sum_squares(x[0] - target) + 0.01 * hp.sum_squares(force)
controller = hp.Problem(hp.Minimize(cost), [x[:, 0] == state, x[:, 1:] == A @ x[:, :-1] + B @ force])

targets, positions, seconds = np.repeat([1.0, -1.0, 0.5], 60), [], []
state.value = np.zeros(2)
for target.value in targets:
    controller.solve()
    state.value = A @ state.value + B @ force.value[:, 0] + rng.normal(0, 0.005, 2)
    positions.append(state.value[0])
    seconds.append(controller.solver_stats.solve_time)
print(controller.result.plan)
print(f"{controller.result.solver} took {1e6 * np.median(seconds):.0f} microseconds for a tick")

# %% [markdown]
# From the second tick on, the solver goes on from the last active set. Each answer still passes the KKT test.
#
# ## Which penalty?
#
# The error of a lasso on held-out data depends on its weight through the answer. `backward` turns the gradient in the
# answer into the gradient in the weight, so a few descent steps can replace a grid.

# %%
X = rng.standard_normal((160, 60))
y = X[:, :5] @ [3, -2, 2, 1, -1] + 2 * rng.standard_normal(160)
w, logarithm = hp.Variable(60, name="w"), hp.Parameter(value=0.5, name="logarithm")
lasso = hp.Problem(hp.Minimize(hp.sum_squares(X[:80] @ w - y[:80]) / 160 + hp.exp(logarithm) * hp.norm1(w)))

weights, errors = [], []
for count in range(12):
    lasso.solve(requires_grad=True)
    residuals = X[80:] @ w.value - y[80:]
    w.gradient = 2 * X[80:].T @ residuals / (residuals @ residuals)  # of the logarithm of the error
    lasso.backward()
    weights.append(np.exp(logarithm.value))
    errors.append(np.mean(residuals**2))
    logarithm.value = logarithm.value - logarithm.gradient / (1 + count / 6)
print(f"the weight {weights[-1]:.2f} lowers the held-out error from {errors[0]:.1f} to {errors[-1]:.1f}")

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
axes[0].plot(targets, "--", color="grey", label="target")
axes[0].plot(positions, label="cart")
axes[0].set(xlabel="tick", ylabel="position", title="Predictive control")
axes[0].legend()
axes[1].plot(weights, errors, "o-")
axes[1].set(xlabel="weight", ylabel="held-out error", title="Descent on the penalty, from the right")
plt.show()
