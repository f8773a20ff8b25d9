"""Write docs/atoms.md: a row for each atom, with its example, summary line, curvature and proved constants."""

import inspect
import re
from pathlib import Path

import numpy as np
from atom_examples import EXAMPLES, LOG_LOG_EXAMPLES, example_variables, exported_atoms, positive_variables

import hpmodel as hp
from hpmodel.canon.lowering import Lowering

PAGE = Path(__file__).parent.parent / "docs" / "atoms.md"

INTRODUCTION = """\
# Atoms

Atoms are the functions that a model is written with. This page lists them by family. For the parameters, domain and
monotonicity of an atom, with an example, see the next page of the site, or call `help(hp.norm)` in Python.

In the tables, `v` is a vector of length 4, `M` is a 3 × 4 matrix, and `S` is a symmetric 4 × 4 matrix. The curvature is
that of the example, and "≥ 0" means that hpmodel knows the example to be nonnegative. In the table for
[geometric programs](kinds.md#geometric-programs), `v` and the 3 × 3 matrix `P` are positive.

The last column gives the proved constants of the nonlinear function in the example, for one entry or row of its
argument. [The routes](routes.md) use them to decide which convergence theorem applies. The column is empty if the atom
is affine, if it is defined through constraints or through several different functions, or if it has no constant that a
theorem could use.

| Constant | Meaning |
| --- | --- |
| L | The Lipschitz constant of the gradient |
| μ | The modulus of strong convexity |
| M, κ | The constant and the order of generalised self-concordance |
| ν | The parameter of a self-concordant barrier |
| Lipschitz | The Lipschitz constant of the function itself |

Some atoms have a second name. `logdet` is `log_det`, `conv` is `convolve`, `scalar_product` is `vdot`, `promote` is
`broadcast_to`, and `skew_symmetric_wrap` is `symmetric_wrap`. The operations `multiply`, `matmul`, `reshape` and
`transpose` are affine too. [The API reference](api.md) has them.

`make docs` writes this page from the atoms' docstrings and from `tools/atom_examples.py`.
"""

# Each section of the page lists the atoms of these modules of hpmodel.atoms.
SECTIONS = {
    "Sums, diagonals and products": ["affine"],
    "Joining arrays": ["stacking"],
    "Sequences": ["sequences"],
    "Arrays of any dimension": ["tensors"],
    "Exponentials and logarithms": ["exponential"],
    "Entropy": ["entropy"],
    "Powers": ["powers"],
    "Piecewise linear and quadratic functions": ["hinges"],
    "Quadratics": ["quadratic", "matrix_fraction"],
    "Norms": ["norms"],
    "Means and spreads": ["means"],
    "Sorted entries": ["order"],
    "Eigenvalues and singular values": ["spectral"],
    "Approximations, as in CVXPY": ["approximations"],
    "Declarations and complex parts": ["wraps"],
    "Sets": ["simplex"],
    "Geometric programs": ["log_log"],
}


def constants(expression):
    """Return the proved constants of the expression's oracle as text, or nothing if one oracle does not describe it."""
    lowering = Lowering()
    lowering.form(expression)
    distinct_facts = {application.function.facts for application in lowering.applications}
    if len(distinct_facts) != 1 or lowering.requirements:
        return ""
    facts = distinct_facts.pop()
    # Infinity marks a constant that is unknown or says nothing.
    values = {
        "L": facts.smoothness,
        "μ": facts.strong_convexity if facts.strong_convexity > 0 else np.inf,
        "M": facts.concordance,
        "κ": facts.concordance_order if 0 < facts.concordance < np.inf else np.inf,
        "ν": facts.barrier,
        "Lipschitz": facts.lipschitz,
    }
    return ", ".join(f"{symbol} = {value:.3g}" for symbol, value in values.items() if value < np.inf)


def summary(atom):
    """Return the first line of the atom's docstring, with the characters that Markdown would interpret escaped."""
    first_line = inspect.getdoc(atom).splitlines()[0]
    return re.sub(r"[|*<]", lambda match: f"&#{ord(match[0])};", first_line)


def log_log_row(atom):
    example = LOG_LOG_EXAMPLES[atom.__name__]
    expression = eval(example, {**vars(hp), "np": np, **positive_variables(hp)})
    return f"| `{example}` | {summary(atom)} | {expression.log_log_curvature.lower()} | |"


def row(atom):
    if atom.__name__ in LOG_LOG_EXAMPLES:
        return log_log_row(atom)
    example = EXAMPLES[atom.__name__]
    expression = eval(example, {**vars(hp), "np": np, **example_variables(hp)})
    curvature = expression.curvature.lower()
    if expression.is_nonneg():
        curvature += ", ≥ 0"
    return f"| `{example}` | {summary(atom)} | {curvature} | {constants(expression)} |"


def families():
    """Return the atoms under the title of each section."""
    atoms = exported_atoms().values()
    return {
        title: [atom for atom in atoms if atom.__module__.removeprefix("hpmodel.atoms.") in modules]
        for title, modules in SECTIONS.items()
    }


def page():
    """Return the text of docs/atoms.md."""
    lines = [INTRODUCTION]
    for title, atoms in families().items():
        lines += [f"## {title}", "", "| Example | Meaning | Curvature | Constants |", "| --- | --- | --- | --- |"]
        lines += [row(atom) for atom in atoms]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
