from hpmodel.backend.judge.separable_certificate import SeparableCertificate as SeparableCertificate  # moved
