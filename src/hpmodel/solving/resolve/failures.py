"""The reasons for which a model cannot be packed into arrays. The resolver catches them, so users never see one."""


class UnsuitableModel(Exception):
    """The model has a term that the active-set kernel lacks, or is too large for it."""


class UnsatisfiableBound(Exception):
    """The parameters' present values give an infinite bound that nothing meets."""


class PatternChanged(Exception):
    """The parameters' present values give rows or nonzeros for which the arrays have no place."""
