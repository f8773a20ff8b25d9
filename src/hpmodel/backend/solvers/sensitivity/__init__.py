"""Implicit differentiation: how a solution changes when its optimality conditions are perturbed.

At a solution, grad f(x) + sum(D'y) = 0, and each multiplier y is a subgradient of its term at u = Dx + d. A
perturbation adds dq to the gradient and a shift dd to each argument. To first order,

    H dx + sum(D' dy) = -dq,        du = D dx + dd,

and each pair (du, dy) keeps its term on the *face* on which it lies: for linear constraints, the active set is fixed.
`faces` linearises that last condition, `face_system` solves the equations, and `analysis` puts the two together.
"""
