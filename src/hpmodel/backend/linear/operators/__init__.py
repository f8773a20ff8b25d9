"""Linear operators that keep their structure, so that a data matrix is never expanded.

`base.py` has the interface, and `elementary.py` the selections, plain matrices and Kronecker products. `compound.py`
multiplies operators and places them side by side. Matrices are flattened by rows throughout.
"""

from hpmodel.backend.linear.operators.base import Operator as Operator  # moved
from hpmodel.backend.linear.operators.compound import Blocks as Blocks  # moved
from hpmodel.backend.linear.operators.compound import Product as Product  # moved
from hpmodel.backend.linear.operators.elementary import Gather as Gather  # moved
from hpmodel.backend.linear.operators.elementary import Kronecker as Kronecker  # moved
from hpmodel.backend.linear.operators.elementary import Matrix as Matrix  # moved
from hpmodel.backend.linear.operators.outer_products import OuterProducts as OuterProducts  # moved
from hpmodel.backend.linear.operators.outer_products import Scattered as Scattered  # moved
