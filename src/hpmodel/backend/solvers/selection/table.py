"""The one table of solvers. Plans print from it and solves run from it."""

from hpmodel.backend.solvers.conic.engines.active_set.solver import ActiveSetSolver
from hpmodel.backend.solvers.conic.engines.clarabel import ClarabelSolver
from hpmodel.backend.solvers.conic.engines.highs import HighsSolver
from hpmodel.backend.solvers.conic.engines.path_following.solver import PathFollowingSolver
from hpmodel.backend.solvers.conic.engines.piqp import PiqpSolver
from hpmodel.backend.solvers.dual.composition.solver import DualCompositionSolver
from hpmodel.backend.solvers.dual.covariance.solver import CovarianceSolver
from hpmodel.backend.solvers.dual.graph.solver import GraphSolver
from hpmodel.backend.solvers.dual.separable.solver import SeparableDualSolver
from hpmodel.backend.solvers.general.lagrangian.solver import LagrangianSolver
from hpmodel.backend.solvers.general.splitting import SplittingSolver
from hpmodel.backend.solvers.general.working_sets.solvers import ColumnSolver, RowSolver
from hpmodel.backend.solvers.proximal.chain import ChainSolver
from hpmodel.backend.solvers.proximal.solvers import CoordinateSolver, GroupSolver, SimplexSolver
from hpmodel.backend.solvers.solver import Table

_GENERAL = (
    PiqpSolver(),
    HighsSolver(),
    ClarabelSolver(),
    PathFollowingSolver(),
    SplittingSolver(),
    LagrangianSolver(),
)
# A working set hands its smaller problems to the solvers of its own table. One of rows may use one of columns.
_COLUMN_SOLVER = ColumnSolver(Table(_GENERAL))
_ROW_SOLVER = RowSolver(Table((_COLUMN_SOLVER, *_GENERAL)))

# The specialised solvers, down to the simplex, are tried in this order. The others follow by their estimated cost.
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
        _COLUMN_SOLVER,
        _ROW_SOLVER,
        *_GENERAL,
        ActiveSetSolver(),
    )
)
