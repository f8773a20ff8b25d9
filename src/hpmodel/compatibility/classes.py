"""Classes of CVXPY's that libraries make themselves, or test objects against."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from hpmodel.atoms.stacking import hstack, vstack
from hpmodel.constraints import Constraint, Equality, Inequality
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.rearrange import Stack

if TYPE_CHECKING:
    from hpmodel.problem import Problem


@dataclass(init=False)
class SizeMetrics:
    """The sizes of a problem, as CVXPY counts them."""

    num_scalar_variables: int
    num_scalar_data: int
    num_scalar_eq_constr: int
    num_scalar_leq_constr: int
    max_data_dimension: int
    max_big_small_squared: float

    def __init__(self, problem: Problem) -> None:
        data = [*problem.constants(), *problem.parameters()]
        shapes = [leaf.shape or (1,) for leaf in data]
        self.num_scalar_variables = sum(variable.size for variable in problem.variables())
        self.num_scalar_data = sum(leaf.size for leaf in data)
        self.num_scalar_eq_constr = _count_rows(problem, Equality)
        self.num_scalar_leq_constr = _count_rows(problem, Inequality)
        self.max_data_dimension = max((max(shape) for shape in shapes), default=0)
        self.max_big_small_squared = max((max(shape) * min(shape) ** 2.0 for shape in shapes), default=0)


def _count_rows(problem: Problem, kind: type[Constraint]) -> int:
    return sum(piece.size for piece in problem.pieces() if isinstance(piece, kind))


class Solution(NamedTuple):
    """The last answer in one object. The values are filed under the `id` of each variable and constraint."""

    status: str
    opt_val: float | None
    primal_vars: dict[int, Any]
    dual_vars: dict[int, Any]
    attr: dict[str, Any]


class _StackClass(type):
    """The type of a class that stands for the nodes which one of our stacking functions makes."""

    join: Callable[..., Expression]

    def __call__(cls, *args: Any) -> Expression:
        return cls.join(args)

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, Stack) and instance.title == cls.join.__name__


class Hstack(metaclass=_StackClass):
    """What `hstack` returns."""

    join = hstack


class Vstack(metaclass=_StackClass):
    """What `vstack` and `bmat` return."""

    join = vstack
