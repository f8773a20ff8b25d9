"""The atoms: one file for each small family, with its formulas, facts and oracles."""
