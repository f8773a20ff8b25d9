"""Functions of the eigenvalues of a symmetric matrix: the general rule, and the special cases that atoms use."""
