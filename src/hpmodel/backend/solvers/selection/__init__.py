"""Which solver runs: the table of solvers, and the sizes from which their costs are estimated."""
