"""What computes the steps: one folder for each solver, and the table that lists them."""
