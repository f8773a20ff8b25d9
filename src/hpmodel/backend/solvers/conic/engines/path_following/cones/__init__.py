"""The symmetric cones. Each has a file with its Nesterov-Todd scaling and its block of the Schur complement.

`base.py` says what a cone must provide, and `product.py` joins all the cones of a program.
"""
