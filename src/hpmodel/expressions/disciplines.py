"""The questions that can be asked of an expression, a constraint, an objective and a problem alike."""

from __future__ import annotations

from typing import Any

from hpmodel.lazy import later


class Disciplined:
    """A part of a model, which follows the rules of convex or of geometric programming, or does not."""

    def follows_dcp(self) -> bool:
        """Return whether it follows the rules of disciplined convex programming. This is for subclasses to say."""
        raise NotImplementedError

    def pieces(self) -> list[Any]:
        """Return the parts that must each follow the rules. Only a problem has several."""
        return [self]

    def is_dcp(self, dpp: bool = False) -> bool:
        """Return whether the rules of disciplined convex programming (DCP) show it to be convex.

        An expression may be concave instead.

        Parameters
        ----------
        dpp : bool, default False
            Also require CVXPY's rules for parameters, as `is_dpp` does.
        """
        return self.is_dpp() if dpp else self.follows_dcp()

    def is_dgp(self, dpp: bool = False) -> bool:
        """Return whether it follows the rules of disciplined geometric programming (DGP), which `gp=True` needs.

        Parameters
        ----------
        dpp : bool, default False
            Also require CVXPY's rules for parameters, as `is_dpp("dgp")` does.
        """
        return self.is_dpp("dgp") if dpp else later("canon.rules.dgp").is_dgp(self)

    def is_dpp(self, context: str = "dcp") -> bool:
        """Return whether it follows CVXPY's rules of disciplined parametrised programming (DPP).

        hpmodel does not need those rules in order to solve a model.

        Parameters
        ----------
        context : {"dcp", "dgp"}, default "dcp"
            Whether the rules for convex or for geometric programs are meant.
        """
        return later("compatibility.dpp").is_dpp(self, context)
