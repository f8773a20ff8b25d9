# %% [markdown]
# # A network from data: which properties of a wine depend on each other directly?
#
# Thirteen chemical measurements of 178 wines are nearly all correlated. Two of them are linked *directly* only if their
# entry in the inverse covariance is not zero. The graphical lasso estimates a sparse inverse:
#
# $$\min_X \; \operatorname{tr}(SX) - \log\det X + \rho \sum_{i \ne j} |X_{ij}|$$

# %%
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from sklearn.datasets import load_wine

import hpmodel as hp

wine = load_wine()
S = np.corrcoef(wine.data.T)
X = hp.Variable((13, 13), symmetric=True, name="X")
problem = hp.Problem(hp.Minimize(hp.trace(S @ X) - hp.log_det(X) + 0.4 * hp.l1(X, 1 - np.eye(13))))

# %% [markdown]
# The dual of this model is $\log\det$ over a box, which is easier than the model itself. Primal-dual-primal runs the
# homotopy there, and dualises each step back, so `X` has exact zeros.

# %%
print(problem.explain())
problem.solve()
names = [name.replace("od280/od315_of_diluted_wines", "od280/od315").replace("_", "\n") for name in wine.feature_names]
graph = hp.precision_graph(X, names)
print(f"{graph.number_of_edges()} of 78 links remain; gap {problem.result.gap:.1e}")

# %%
weights = np.array([weight for _, _, weight in graph.edges(data="weight")])
figure, ax = plt.subplots(figsize=(7, 5), layout="constrained")
colours = np.where(weights > 0, "tab:blue", "tab:red").tolist()
style = {"node_color": "gainsboro", "node_size": 2000, "font_size": 8}
nx.draw_circular(graph, ax=ax, with_labels=True, edge_color=colours, width=0.4 + 14 * np.abs(weights), **style)
ax.set(title="Partial correlations: blue is positive, red is negative")
plt.show()
