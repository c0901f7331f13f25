"""The result of a solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dolfinx import fem

from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.common.imports import require
from dolfinx_fosls.common.text import percentage
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.problems import Problem

if TYPE_CHECKING:
    from dolfinx_fosls.solvers.quantities.requests import Request
    from dolfinx_fosls.solvers.quantities.result import Quantity


class UnknownFieldError(InputError, KeyError):
    """A result has no field of that name."""

    __str__ = InputError.__str__


@dataclass(frozen=True)
class Audit:
    """What the package must know about a Solution besides its figures.

    Attributes:
        objection: Why the estimate hides a large error, if it does.
        unseen_estimate: What the estimate lacks because quadrature misses a part of the data, or
            the facets a part of a curved shape.
        indicators: Those of the estimate with that part; None if it does not matter.
        may_hide_error: Whether it needs a cross-check.
        size: The energy norm of u.
        error: The estimated error in that norm.
        has_floor: Whether rounding spoils this problem's matrix on very small cells.
    """

    objection: str | None = None
    unseen_estimate: float = 0.0
    indicators: fem.Function | None = None
    may_hide_error: bool = False
    size: float = 0.0
    error: float = 0.0
    has_floor: bool = True


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A finite element approximation with its error estimate. Reading it never communicates.

    `solution[name]` is a field, or a function derived from the fields such as "control".

    Attributes:
        fields: The unknowns as DOLFINx Functions. A matrix with rows in H(div) or H(curl) is a
            Function in a mixed space, one part a row.
        estimate: ||F - L U||, the root of the functional. It is equivalent to the error, up to
            constants that depend on the problem and not on the mesh.
        indicators: Each cell's share eta_K as a DG0 Function; the squares add up to estimate**2.
        relative_error: The estimated error of u in the energy norm, as a share of the norm of u:
            0.01 means 1%. None for a `System`, which has no energy norm.
        error_indicators: Each cell's share of `relative_error`, likewise.
        error_bound: An upper bound of ||a^(1/2) grad(u - u_h)||, for `Poisson` with Dirichlet
            data that the space holds exactly; otherwise None, as on a curved domain.
        conservative: Whether the fields were made to keep the balance laws exactly.
        num_dofs: The dimension of all fields' spaces, constrained degrees of freedom included.
        iterations: Of the Krylov method; 0 for a direct solve.
        solver: What ran: "direct" or "iterative"; None if nothing was solved.
        timings: Seconds spent on "discretize", "assemble", "setup", "solve" and "estimate".
        derived: Functions computed from the fields.
        cost: The cost functional of an `OptimalControl` problem; otherwise None.
        problem: What was solved.
        domain: Where.
        degree: With which elements.
    """

    fields: Mapping[str, fem.Function]
    estimate: float
    indicators: fem.Function
    error_bound: float | None
    num_dofs: int
    problem: Problem
    domain: Domain
    degree: int
    relative_error: float | None = None
    error_indicators: fem.Function | None = None
    conservative: bool = False
    iterations: int = 0
    solver: str | None = None
    timings: Mapping[str, float] = field(default_factory=dict)
    derived: Mapping[str, fem.Function] = field(default_factory=dict)
    cost: float | None = None
    audit: Audit = field(default_factory=Audit)

    def __getitem__(self, name: str) -> fem.Function:
        functions = {**self.fields, **self.derived}
        if name not in functions:
            raise UnknownFieldError(f"no field {name!r}; this solution has {', '.join(functions)}")
        return functions[name]

    def __contains__(self, name: object) -> bool:
        return name in self.fields or name in self.derived

    def __repr__(self) -> str:
        names = ", ".join(self.fields)
        figures = f"{self.num_dofs} unknowns, estimate {self.estimate:.4g}"
        if self.relative_error is not None:
            figures += f", error {percentage(self.relative_error)}"
        return f"<Solution ({names}): {figures}>"

    def measure(self, quantity: "Request") -> "Quantity":
        """A `Flux`, `Mean` or `PointValue` of the true solution, with an error bar. Collective.

        It solves an adjoint problem, so it takes longer than the solve did. The value is more
        accurate than that of the computed fields.
        """
        from dolfinx_fosls.solvers.quantities.measure import measure  # It builds Solutions.

        return measure(self, quantity)

    def plot(self, path: PathLike | None = None, **options: Any) -> Any:
        """Draw fields, mesh and indicators (slices in 3D), and save the picture to `path`.

        Collective. Returns the Matplotlib figure on rank 0 and None elsewhere. `options` are
        those of `dolfinx_fosls.plotting.plot_solution`.
        """
        return require("dolfinx_fosls.plotting", "plotting").plot_solution(self, path, **options)

    def write(self, path: PathLike) -> None:
        """Write fields and indicators to a file that ParaView opens. Collective."""
        require("dolfinx_fosls.plotting", "writing fields").write_fields(self, path)
