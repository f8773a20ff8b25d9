from hpmodel.backend.linear.operators.matrix_free import Applied as Applied  # moved
from hpmodel.backend.linear.operators.matrix_free import Convolution as Convolution  # moved
