"""Working sets of columns and of rows, around the other general solvers."""
