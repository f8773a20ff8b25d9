from hpmodel.backend.judge.covariance_certificate import CovarianceCertificate as CovarianceCertificate  # moved
