"""Solvers for the quadratic model when g has a cheap proximal operator."""
