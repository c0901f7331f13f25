"""The last step of every Solution: checks of what its estimate could hide."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

from dolfinx_fosls.errors import SolverError, warn
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.solvers.measuring.boundary_data import support_warning
from dolfinx_fosls.solvers.measuring.estimator import Estimator, Measurement
from dolfinx_fosls.solvers.minimiser import ALGEBRAIC_TOL, Minimiser
from dolfinx_fosls.solvers.solution import Solution


class Auditor(ExitStack):
    """Finishes Solutions of problems that share one matrix. Use it in a `with` block.

    Where the plain functional may be small far from the solution, it solves the conservative
    problem on the same mesh and compares.
    """

    _reference: Minimiser | None = None

    def __enter__(self) -> Self:
        return self

    def solution(
        self,
        estimator: Estimator,
        measured: Measurement,
        is_final: Callable[[Solution], bool] | None = None,
        **details: Any,
    ) -> Solution:
        """Warn of an objection. The data of a Solution that `is_final` is probed more closely."""
        solution = estimator.solution(measured, **details)
        if is_final and is_final(solution) and estimator.look_closer():
            solution = estimator.solution(estimator.measure(), **details)
        if solution.audit.may_hide_error:
            try:
                solution = estimator.cross_checked(solution, self._conservative(solution))
            except SolverError as error:
                objection = f"the estimate may hide an error, and the cross-check failed: {error}"
                solution = replace(solution, audit=replace(solution.audit, objection=objection))
        if solution.audit.objection:
            warn(solution.audit.objection)
        indicators = solution.error_indicators
        if indicators is not None and (
            text := support_warning(estimator.discretization, indicators)
        ):
            warn(text)
        return solution

    def _conservative(self, solution: Solution) -> Solution:
        problem = solution.problem.in_form(True, insist=True)
        discretization = problem.discretize(solution.domain, solution.degree)
        if self._reference is None:
            self._reference = self.enter_context(Minimiser("auto", None, ALGEBRAIC_TOL))
        return self._reference.solution(discretization)


def as_it_stands(
    discretization: Discretization, conservative: bool = False, **details: Any
) -> Solution:
    """The Solution of the present functions, however they were found. Collective."""
    estimator = Estimator(discretization)
    with Auditor() as auditor:
        return auditor.solution(
            estimator, estimator.measure(), conservative=conservative, **details
        )
