"""Affine forms, which are what expressions become once each nonlinear atom is replaced by columns for its value.

All unknowns, the variables' entries and those auxiliary columns alike, are numbered as the entries of one vector x. A
form (`affine.py`) is an offset plus a sum of pieces (`pieces.py`), each of which is scale * operator(x[index]). A piece
keeps its operator's structure, so scaling the rows of `X @ w` does not touch the data X.
"""

from hpmodel.expressions.forms.affine import Affine, stacked, total, written_out
from hpmodel.expressions.forms.pieces import Piece, is_range

__all__ = ["Affine", "Piece", "is_range", "stacked", "total", "written_out"]
