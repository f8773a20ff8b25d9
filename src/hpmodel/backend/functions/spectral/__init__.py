"""Functions of the eigenvalues of a symmetric matrix: the general rule, and the special cases that atoms use."""

from hpmodel.backend.functions.spectral.rule import Spectral as Spectral  # moved
from hpmodel.backend.functions.spectral.rule import divided_differences as divided_differences  # moved
from hpmodel.backend.functions.spectral.special_cases import NegativeLogDet as NegativeLogDet  # moved
from hpmodel.backend.functions.spectral.special_cases import NuclearNorm as NuclearNorm  # moved
from hpmodel.backend.functions.spectral.special_cases import Semidefinite as Semidefinite  # moved
from hpmodel.backend.functions.spectral.special_cases import TraceOfInverse as TraceOfInverse  # moved
