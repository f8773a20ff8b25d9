"""What the general solvers share: steps for a g that is any sum of terms psi(Dx + d)."""
