"""The nonsmooth parts g that have a cheap proximal operator: separable ones, some norms, and the simplex."""
