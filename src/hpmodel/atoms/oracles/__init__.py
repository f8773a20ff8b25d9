"""The oracles of the atoms: values, derivatives, conjugates, proximal points and descriptions by cones.

Each file serves the family of atoms of the same name. The interface is that of `Function` and `Scalar` in the backend,
and so are the letters: u is the argument, y a slope, v the point whose proximal point is sought, and t an epigraph
variable. The oracles that the solvers need to recognise, such as squares and norms, are in the backend itself.
"""
