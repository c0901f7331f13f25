"""What the built-in PDEs have in common."""

from collections.abc import Sequence
from dataclasses import dataclass

from dolfinx_fosls.problems.boundary.conditions import Dirichlet, Neumann
from dolfinx_fosls.problems.system import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class PDE(Problem):
    """A built-in problem, whose residuals are weighted to one physical unit.

    Attributes:
        bcs: Without it, zero Dirichlet values on the whole boundary. With it, boundary that
            no condition names has zero flux or traction.
        length: The length scale in the weights; by default the longest side of the mesh's
            bounding box (of space alone, in space-time).
    """

    bcs: Sequence[Dirichlet | Neumann] | None = None
    length: float | None = None
