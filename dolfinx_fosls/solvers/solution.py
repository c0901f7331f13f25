"""The result of a solve, and the error estimate that comes with it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.common.imports import require
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.problems.forms.compiler import compile_forms
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Findings, Outcome, Vectors


class _UnknownField(InputError, KeyError):
    __str__ = InputError.__str__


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
        error_bound: An upper bound of ||a^(1/2) grad(u - u_h)||, for `Poisson` with Dirichlet
            data on the whole boundary that the space holds exactly; otherwise None.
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
    iterations: int = 0
    solver: str | None = None
    timings: Mapping[str, float] = field(default_factory=dict)
    derived: Mapping[str, fem.Function] = field(default_factory=dict)
    cost: float | None = None

    def __getitem__(self, name: str) -> fem.Function:
        functions = {**self.fields, **self.derived}
        if name not in functions:
            raise _UnknownField(f"no field {name!r}; this solution has {', '.join(functions)}")
        return functions[name]

    def __contains__(self, name: object) -> bool:
        return name in self.fields or name in self.derived

    def __repr__(self) -> str:
        names = ", ".join(self.fields)
        return f"<Solution ({names}): {self.num_dofs} unknowns, estimate {self.estimate:.4g}>"

    def plot(self, path: PathLike | None = None, **options: Any) -> Any:
        """Draw fields, mesh and indicators (slices in 3D), and save the picture to `path`.

        Collective. Returns the Matplotlib figure on rank 0 and None elsewhere. `options` are
        those of `dolfinx_fosls.plotting.plot_solution`.
        """
        return require("dolfinx_fosls.plotting", "plotting").plot_solution(self, path, **options)

    def write(self, path: PathLike) -> None:
        """Write fields and indicators to a file that ParaView opens. Collective."""
        require("dolfinx_fosls.plotting", "writing fields").write_fields(self, path)


class Estimator:
    """Evaluates the functional, cell by cell, at a discretization's current functions."""

    def __init__(self, discretization: Discretization, cells: Any = None) -> None:
        """`cells` is the mesh's DG0 space, if there is one already."""
        self.discretization = discretization
        self.cells = cells or fem.functionspace(discretization.mesh, ("DG", 0))
        self.ufl_forms = discretization.squared_residuals(ufl.TestFunction(self.cells))
        self.forms: list[fem.Form] | None = None

    def squares(self) -> tuple[fem.Function, list[float]]:
        """The squared indicators and each residual's squared norm."""
        discretization = self.discretization
        if self.forms is None:
            self.forms = compile_forms(discretization.mesh, self.ufl_forms)
        result = fem.Function(self.cells, name="indicators")
        totals = np.zeros(len(self.forms))
        for i, form in enumerate(self.forms):
            part = np.zeros_like(result.x.array)
            fem.assemble_vector(part, form)
            totals[i] = part.sum()
            result.x.array[:] += part
        result.x.scatter_reverse(la.InsertMode.add)
        result.x.scatter_forward()
        totals = discretization.domain.comm.allreduce(totals)
        if not np.isfinite(totals).all():
            raise discretization.context.blame_non_finite()
        # A rule with negative weights may round a vanishing integral below zero.
        return result, np.maximum(totals, 0).tolist()

    def solution(
        self,
        apply_inverse: Callable[[Vectors], Vectors] | None = None,
        known: tuple[fem.Function, list[float]] | None = None,
        **details: Any,
    ) -> Solution:
        """Wrap, not copy, the current functions; `known` are their `squares`."""
        discretization = self.discretization
        formulation, functions = discretization.formulation, discretization.functions
        if formulation.gauge:
            formulation.gauge(functions)
            known = None
        indicators, squares = known or self.squares()
        indicators.x.array[:] = np.sqrt(np.maximum(indicators.x.array, 0))
        outcome = Outcome(functions, np.sqrt(squares).tolist(), apply_inverse)
        findings = formulation.review(outcome) if formulation.review else Findings()
        return Solution(
            fields=dict(functions),
            estimate=float(np.sqrt(sum(squares))),
            indicators=indicators,
            error_bound=findings.error_bound,
            derived=findings.derived,
            cost=findings.cost,
            num_dofs=discretization.num_dofs,
            problem=discretization.problem,
            domain=discretization.domain,
            degree=discretization.degree,
            **details,
        )
