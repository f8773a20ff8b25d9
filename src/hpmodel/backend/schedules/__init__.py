"""How tau rises: adaptively, or by the formulas of the theorems."""
