"""Measuring a solution: with a guarantee where there is one, and else by an estimate."""

from contextlib import ExitStack, suppress
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.solvers.measuring.cell_integrals import CellIntegrals
from dolfinx_fosls.solvers.minimiser import ALGEBRAIC_TOL, Minimiser
from dolfinx_fosls.solvers.quantities import two_degrees
from dolfinx_fosls.solvers.quantities.interval import Interval, NoGuarantee
from dolfinx_fosls.solvers.quantities.requests import Request, checked_request
from dolfinx_fosls.solvers.quantities.result import Quantity
from dolfinx_fosls.solvers.solution import Solution

# A bar that exceeds the value's correction by more is computed again at the next degree.
_WIDEST_BAR = 6.0
_MOST_DOFS_TO_SHARPEN = 10**6


class Measured(NamedTuple):
    """A quantity, and indicators of the cells that its error comes from."""

    quantity: Quantity
    indicators: fem.Function


def measure(solution: Solution, request: Request) -> Quantity:
    """As `Solution.measure`. Collective."""
    quantity = measure_on_level(solution, request).quantity
    if not quantity.guaranteed or solution.num_dofs > _MOST_DOFS_TO_SHARPEN:
        return quantity
    own = float(two_degrees.computed_value(solution, _conserving(solution), request))
    if quantity.error <= max(_WIDEST_BAR * abs(quantity.value - own), 1e-10 * abs(own)):
        return quantity
    # The errors of the solution and the adjoint nearly cancel, which no bound can tell.
    higher = _conserving(solution, solution.degree + 1)
    with suppress(NoGuarantee), Minimiser("auto", None, ALGEBRAIC_TOL) as minimiser:
        interval = Interval(higher, request)
        sharper, _ = interval.measure(minimiser.solution(higher), minimiser)
        return min(quantity, sharper, key=lambda q: q.error)
    return quantity


def measure_on_level(
    solution: Solution, request: Request, solver: str = "auto", ready: Minimiser | None = None
) -> Measured:
    """Collective. A minimiser that is `ready` holds the matrix that the solution came from."""
    solution[checked_request(request, "the quantity").field]
    discretization = _conserving(solution)

    def measured(quantity: Quantity, shares: np.ndarray) -> Measured:
        return Measured(quantity, CellIntegrals(discretization).roots(shares, "goal_indicators"))

    with ExitStack() as stack:

        def minimiser() -> Minimiser:
            return stack.enter_context(Minimiser(solver, None, ALGEBRAIC_TOL))

        if discretization.formulation.conservative and not solution.conservative:
            solution = (ready := minimiser()).solution(discretization)
        with suppress(NoGuarantee):
            interval = Interval(discretization, request)
            if ready is None:
                (ready := minimiser()).set_up(discretization)
            return measured(*interval.measure(solution, ready))
        stack.close()
        return measured(*two_degrees.estimate(solution, discretization, request, minimiser()))


def _conserving(solution: Solution, degree: int | None = None) -> Discretization:
    """Only in this form is the error of a quantity a product of two small factors."""
    problem = solution.problem.in_form(True, insist=True)
    return problem.discretize(solution.domain, degree or solution.degree)
