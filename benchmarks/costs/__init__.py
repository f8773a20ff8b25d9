"""The prices by which a solver is chosen: generated models, their timings, the fit, and the regret."""
