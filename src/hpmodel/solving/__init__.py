"""From a plan to oracles, through the loop, to a result."""
