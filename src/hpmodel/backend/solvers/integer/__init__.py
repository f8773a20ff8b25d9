"""Integer linear programs: `program.py` writes one down, and `search.py` has HiGHS search it by branch and bound."""
