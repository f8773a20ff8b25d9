"""The rules of disciplined convex programming (DCP), and of disciplined geometric programming (DGP)."""
