"""All piecewise linear penalties and linear constraints of a model, merged into one function for each direction.

A direction is a single variable, or a row a'x that is taken up to a multiple. So `pos(w) + neg(w)` and `abs(w)` come
out the same, two one-sided constraints become an interval, and a repeated constraint disappears. Directions are
numbered with the variables first, and then the rows.

The entry point is `merging.merge`, and its result is a `polyhedron.Polyhedron`.
"""
