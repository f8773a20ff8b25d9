"""Write docs/atoms.md from the atoms themselves: their docstrings, curvature, sign and facts."""

import re
from pathlib import Path

import numpy as np

import hpmodel as hp
from hpmodel.canon.lowering import Lowering

PAGE = Path(__file__).parent.parent / "docs" / "atoms.md"
INTRODUCTION = """\
# Atoms

`make docs` writes this page from the atoms. In the examples, `v` is a vector of length 4, `M` a 3 × 4 matrix and `S` a
symmetric 4 × 4 matrix. `multiply`, `matmul`, `reshape` and `transpose` are affine too. `logdet` is `log_det`, `conv` is
`convolve`, `scalar_product` is `vdot`, and `promote` is `broadcast_to`.

The constants are those of the example's oracle, for one entry or row; [the routes](routes.md) say how they are used.
An atom without constants is defined through other atoms, or has none that a theorem could use.
"""
FAMILIES = {
    "affine": "Affine",
    "tensors": "Arrays of any dimension",
    "exponential": "Exponentials and logarithms",
    "entropy": "Entropy",
    "powers": "Powers",
    "hinges": "Lines and parabolas",
    "quadratic": "Quadratics",
    "norms": "Norms and means",
    "order": "Sorted entries",
    "spectral": "Eigenvalues and singular values",
    "approximations": "Approximations, as in CVXPY",
    "wraps": "Promises and real parts",
    "simplex": "Sets",
}


def constants(expression):
    lowering = Lowering()
    lowering.form(expression)
    kinds = {application.function.facts for application in lowering.applications}
    if len(kinds) != 1 or lowering.requirements:
        return ""
    facts = kinds.pop()
    named = {"L": facts.smoothness, "μ": facts.strong_convexity or np.inf, "M": facts.concordance}
    named |= {"κ": facts.concordance_order if 0 < facts.concordance < np.inf else np.inf}
    named |= {"ν": facts.barrier, "Lipschitz": facts.lipschitz}
    return ", ".join(f"{name} = {value:.3g}" for name, value in named.items() if value < np.inf)


def row(atom):
    meaning, example = re.fullmatch(r"(.*) Example: `(.*)`\.", " ".join(atom.__doc__.split())).groups()
    leaves = {"v": hp.Variable(4), "M": hp.Variable((3, 4)), "S": hp.Variable((4, 4), symmetric=True)}
    expression = eval(example, {**vars(hp), "np": np, **leaves})
    shape = expression.curvature.lower() + ", ≥ 0" * expression.is_nonneg()
    meaning = re.sub(r"[|*<]", lambda match: f"&#{ord(match[0])};", meaning)
    return f"| `{example}` | {meaning} | {shape} | {constants(expression)} |"


def page():
    lines = [INTRODUCTION]
    atoms = [getattr(hp, name) for name in hp.__all__ if getattr(getattr(hp, name), "__name__", "") == name]
    for module, title in FAMILIES.items():
        lines += [f"## {title}\n", "| Example | Meaning | Curvature | Constants |", "| --- | --- | --- | --- |"]
        lines += [row(atom) for atom in atoms if getattr(atom, "__module__", "") == f"hpmodel.atoms.{module}"] + [""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
