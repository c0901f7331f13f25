"""Measuring a solution: with a guarantee where there is one, and else by an estimate."""

from contextlib import ExitStack, suppress
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_fosls.solvers.measuring.cell_integrals import CellIntegrals
from dolfinx_fosls.solvers.minimiser import ALGEBRAIC_TOL, Minimiser
from dolfinx_fosls.solvers.quantities import two_degrees
from dolfinx_fosls.solvers.quantities.interval import Interval, NoGuarantee
from dolfinx_fosls.solvers.quantities.requests import Request, checked_request
from dolfinx_fosls.solvers.quantities.result import Quantity
from dolfinx_fosls.solvers.solution import Solution


class Measured(NamedTuple):
    """A quantity, and indicators of the cells that its error comes from."""

    quantity: Quantity
    indicators: fem.Function


def measure(
    solution: Solution, request: Request, solver: str = "auto", ready: Minimiser | None = None
) -> Measured:
    """Collective. A minimiser that is `ready` holds the matrix that the solution came from."""
    solution[checked_request(request, "the quantity").field]
    problem = solution.problem.in_form(True, insist=True)
    discretization = problem.discretize(solution.domain, solution.degree)
    needs_solve = discretization.formulation.conservative is not None and not solution.conservative

    def measured(quantity: Quantity, shares: np.ndarray) -> Measured:
        return Measured(quantity, CellIntegrals(discretization).roots(shares, "goal_indicators"))

    with ExitStack() as stack:

        def minimiser() -> Minimiser:
            return stack.enter_context(Minimiser(solver, None, ALGEBRAIC_TOL))

        if needs_solve:
            forms = (ready := minimiser()).set_up(discretization)
            figures, details = ready.minimise(forms)
            solution = forms.estimator.solution(figures, conservative=True, **details)
        with suppress(NoGuarantee):
            interval = Interval(discretization, request)
            if ready is None:
                (ready := minimiser()).set_up(discretization)
            return measured(*interval.measure(solution, ready))
        stack.close()
        return measured(*two_degrees.estimate(solution, discretization, request, minimiser()))
