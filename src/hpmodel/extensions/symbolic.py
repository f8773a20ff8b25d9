from hpmodel.extensions.user_atoms.from_formula import scalar_atom as scalar_atom  # moved
