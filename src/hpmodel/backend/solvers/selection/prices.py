PRICES = {
    "piqp": {"solves": 3e6, "vectors": 150, "factor entries": 15},
    "highs": {"solves": 5e6, "data": 1e4, "sparse products": 10, "dense products": 50},
    "clarabel": {"solves": 3e6, "vectors": 400, "factor entries": 40, "supernodal products": 0.1, "whole matrices": 1},
    "path-following": {
        "blocks": 8e5,
        "vectors": 300,
        "data": 15,
        "matrix entries": 200,
        "dense products": 0.007,
        "dense entries": 15,
        "Gram products": 0.04,
        "factor entries": 40,
        "factor products": 0.12,
    },
    "splitting": {
        f"{k}, {c}": v * n
        for k, v in (("iterations", 1e5), ("vectors", 60), ("data", 2), ("decompositions", 1))
        for c, n in (("curved", 200), ("flat", 1500))
    },
    "augmented-lagrangian": {
        f"{k}, {c}": v * 400
        for k, v in (
            ("terms", 1e6),
            ("vectors", 100),
            ("data", 10),
            ("dense products", 0.04),
            ("matrix products", 4),
            ("sparse products", 1),
        )
        for c in ("matrices", "degenerate matrices", "no matrices")
    },
    "column-working-set": {"solves": 5e7, "data": 40, "share of the whole": 5},
    "row-working-set": {"solves": 4e7, "data": 40, "share of the whole": 4},
}
