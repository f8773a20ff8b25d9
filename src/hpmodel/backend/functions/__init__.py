"""Convex functions as oracles, and the calculus rules that build new ones. Start with `function`."""
