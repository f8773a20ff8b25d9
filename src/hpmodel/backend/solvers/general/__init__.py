"""Solvers for any sum of terms psi(Dx + d), inside Newton steps on f."""
