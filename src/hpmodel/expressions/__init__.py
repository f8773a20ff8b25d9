"""Variables, parameters, constants and their affine algebra, with curvature and sign."""
