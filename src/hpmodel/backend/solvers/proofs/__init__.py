"""The search for proofs of infeasibility and unboundedness. What counts as one is the judge's to say."""
