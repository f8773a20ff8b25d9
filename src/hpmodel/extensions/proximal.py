from hpmodel.extensions.user_atoms.from_prox import prox_atom as prox_atom  # moved
