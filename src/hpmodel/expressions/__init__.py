"""The expression tree: variables, parameters, constants and their affine algebra, with curvature and sign.

An expression is a tree of nodes, built by Python's operators. The nonlinear nodes are in `hpmodel.atoms`.

- `expression` has the base class, and `leaves` has variables, parameters and constants.
- `algebra`, `products`, `rearrange`, `complex_parts` and `matrix_functions` have the inner nodes.
- `forms` has the affine forms to which the canonicaliser lowers each node.
- `data`, `sparse_data`, `linear_operators`, `partitioned` and `ownership` take in the user's data.
- `printing` shows expressions, and `numpy_protocols` answers when NumPy is given one.
"""
