"""A set as rows in cones, and those rows as constraints again. Calculus on whole models goes through here."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.atoms.affine import hstack, vec
from hpmodel.atoms.cones import SOC, ExpCone, PowCone3D
from hpmodel.backend.functions.cones import Cone, Cones, Kind, Line, Unknowns, stacked, triangle
from hpmodel.backend.linear.arrays import Array, Explicit, compressed_rows, continued, from_entries
from hpmodel.backend.solvers.census import undescribed
from hpmodel.canon.formulation import Formulation
from hpmodel.constraints import Constraint
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Variable
from hpmodel.objectives import Minimize


class ConicSet(NamedTuple):
    """The x for which some u puts matrix @ (x, u) + offset in the cones. x is the given variables' entries, by rows."""

    matrix: Explicit
    offset: Array
    cones: list[tuple[Cone, int]]  # each with its number of rows

    @staticmethod
    def of(variables: Sequence[Variable], constraints: Sequence[Constraint]) -> ConicSet:
        entries = Variable(sum(variable.size for variable in variables))
        ties = entries == hstack([vec(variable, "C") for variable in variables])
        form = Formulation(Minimize(0), [part for each in (ties, *constraints) for part in each.parts]).canonical_form()
        terms = form.nonsmooth
        if lacking := undescribed(terms, Kind.POWER):
            raise ValueError(f"This needs a model made of cones, and {lacking}.")
        cuts = np.cumsum([0, *(term.operator.shape[0] for term in terms)])
        cones = Cones(cuts[-1], keeps_logarithms=False)
        for term, first, last in zip(terms, cuts, cuts[1:]):
            term.function.describe_sum(
                cones, Unknowns(np.arange(first, last)), term.weights, np.ones(len(term.weights))
            )
        if form.polyhedron.clashes:
            cones.nonnegative(Line.of(-np.ones(1)))
        lines = {cone: stacked(each) for cone, each in cones.lines.items()}
        line, added = stacked(list(lines.values())), cones.count - cuts[-1]
        statements = from_entries(line.rows, line.columns, line.values, (len(line), cones.count))
        arguments = continued(
            sp.vstack([compressed_rows(term.matrix()) for term in terms], format="csr"), np.ones(added)
        )
        shift, own = np.concatenate([*(term.shift() for term in terms), np.zeros(added)]), form.columns[entries]
        order = np.concatenate([own, np.delete(np.arange(arguments.shape[1]), own)])
        sizes = [(cone, len(each)) for cone, each in lines.items()]
        return ConicSet((statements @ arguments)[:, order], statements @ shift + line.constant, sizes)


def in_cones(rows: Expression, cones: Sequence[tuple[Cone, int]], is_dual: bool = False) -> list[Constraint]:
    """That the rows lie in the cones, or in their duals."""
    found: list[Constraint] = []
    for (cone, count), last in zip(cones, np.cumsum([count for _, count in cones])):
        own = rows[last - count : last]
        columns = own.reshape((cone.width, -1))
        if cone.kind is Kind.ZERO:
            found += [] if is_dual else [own == 0]
        elif cone.kind is Kind.NONNEGATIVE:
            found.append(own >= 0)
        elif cone.kind is Kind.SECOND_ORDER:
            found.append(SOC(columns[0], columns[1:]))
        elif cone.kind is Kind.SEMIDEFINITE:
            packing, order = triangle(int(cone.parameter)), int(cone.parameter)
            found.append((columns.T / packing.weights)[:, packing.places].reshape((-1, order, order), "C") >> 0)
        elif cone.kind is Kind.EXPONENTIAL:
            x, y, z = columns[0], columns[1], columns[2]
            found.append(ExpCone(x - y, -x, z) if is_dual else ExpCone(x, y, z))
        else:
            shares = (cone.parameter, 1 - cone.parameter) if is_dual else (1.0, 1.0)
            found.append(PowCone3D(columns[0] / shares[0], columns[1] / shares[1], columns[2], cone.parameter))
    return found
