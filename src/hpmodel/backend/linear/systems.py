from hpmodel.backend.linear.arrays import LinearMap as LinearMap  # moved
from hpmodel.backend.linear.cholesky import Cholesky as Cholesky  # moved
from hpmodel.backend.linear.conjugate_gradients import conjugate_gradients as conjugate_gradients  # moved
from hpmodel.backend.linear.eigenvalues import least_eigenvalue as least_eigenvalue  # moved
from hpmodel.backend.linear.square_root import Root as Root  # moved
from hpmodel.backend.linear.square_root import square_root as square_root  # moved
from hpmodel.backend.linear.woodbury import woodbury as woodbury  # moved
