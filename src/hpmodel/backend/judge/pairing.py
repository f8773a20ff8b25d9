from hpmodel.backend.judge.inexact_multipliers import paired as paired  # moved
