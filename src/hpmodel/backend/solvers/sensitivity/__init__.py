"""How an answer moves when its optimality conditions are perturbed."""
