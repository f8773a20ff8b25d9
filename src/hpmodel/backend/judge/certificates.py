from hpmodel.backend.judge.certificate import CANCELLATION as CANCELLATION  # moved
from hpmodel.backend.judge.certificate import Certificate as Certificate  # moved
from hpmodel.backend.judge.certificate import Judge as Judge  # moved
from hpmodel.backend.judge.certificate import Subgradients as Subgradients  # moved
from hpmodel.backend.judge.certificate import value_ignoring_bounds as value_ignoring_bounds  # moved
from hpmodel.backend.judge.penalty_certificate import HomogeneousCertificate as HomogeneousCertificate  # moved
