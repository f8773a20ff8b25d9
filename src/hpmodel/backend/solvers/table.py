"""The one table of solvers. Plans print from it and solves run from it."""

from hpmodel.backend.solvers.active_set import ActiveSetSolver
from hpmodel.backend.solvers.clarabel import ClarabelSolver
from hpmodel.backend.solvers.composition import DualCompositionSolver
from hpmodel.backend.solvers.covariance import CovarianceSolver
from hpmodel.backend.solvers.differences import ChainSolver, GraphSolver
from hpmodel.backend.solvers.highs import HighsSolver
from hpmodel.backend.solvers.lagrangian import LagrangianSolver
from hpmodel.backend.solvers.path_following import PathFollowingSolver
from hpmodel.backend.solvers.piqp import PiqpSolver
from hpmodel.backend.solvers.screening import ColumnSolver, RowSolver
from hpmodel.backend.solvers.separable_dual import SeparableDualSolver
from hpmodel.backend.solvers.solver import Table
from hpmodel.backend.solvers.splitting import SplittingSolver
from hpmodel.backend.solvers.working_set import CoordinateSolver, GroupSolver, SimplexSolver

_GENERAL = PiqpSolver(), HighsSolver(), ClarabelSolver(), PathFollowingSolver(), SplittingSolver(), LagrangianSolver()

# Specialised solvers are tried in this order; the general ones follow by cost.
TABLE = Table(
    (
        CovarianceSolver(),
        ChainSolver(),
        GraphSolver(),
        DualCompositionSolver(),
        CoordinateSolver(),
        GroupSolver(),
        SimplexSolver(),
        SeparableDualSolver(),
        ColumnSolver(Table(_GENERAL)),
        RowSolver(Table((ColumnSolver(Table(_GENERAL)), *_GENERAL))),
        *_GENERAL,
        ActiveSetSolver(),
    )
)
