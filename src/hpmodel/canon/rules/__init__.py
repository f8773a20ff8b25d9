"""The rules of disciplined convex programming (DCP), and of its parametrised form (DPP)."""
