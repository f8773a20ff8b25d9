"""What the interior and simplex solvers share: the cone form, and the way back from its answer."""
