"""The subproblem when g is a sum of terms psi(Dx + d), constraints among them."""
