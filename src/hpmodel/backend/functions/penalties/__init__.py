"""The nonsmooth parts g that have a cheap proximal operator: separable ones, norms of groups, and the simplex."""

from hpmodel.backend.functions.penalties.groups import Groups as Groups  # moved
from hpmodel.backend.functions.penalties.penalty import Penalty as Penalty  # moved
from hpmodel.backend.functions.penalties.separable import Separable as Separable  # moved
from hpmodel.backend.functions.penalties.simplex import Simplex as Simplex  # moved
