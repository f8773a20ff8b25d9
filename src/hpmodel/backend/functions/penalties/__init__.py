"""The nonsmooth parts g that have a cheap proximal operator: separable ones, norms of groups, and the simplex."""
