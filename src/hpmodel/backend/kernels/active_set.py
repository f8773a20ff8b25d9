from hpmodel.backend.kernels.simplex import simplex_quadratic as simplex_quadratic  # moved
