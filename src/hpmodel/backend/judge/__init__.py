"""What decides a status, whichever solver ran: gaps, KKT residuals, infeasibility and unboundedness."""
