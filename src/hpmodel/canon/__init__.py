"""From an expression tree to terms, to f + g, to the checks and the plan."""
