"""From a discretization's current functions to a Solution with its error figures."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_fosls.common.text import percentage
from dolfinx_fosls.problems.boundary.cutting import broken
from dolfinx_fosls.problems.data.probing import Probe
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Findings, Outcome
from dolfinx_fosls.solvers.measuring.cell_integrals import CellIntegrals
from dolfinx_fosls.solvers.measuring.energy import ErrorFigure, ErrorMeter
from dolfinx_fosls.solvers.measuring.gap import GapError, system_energy
from dolfinx_fosls.solvers.solution import Audit, Solution

_POINTS_OF_CLOSER_LOOK = 2**22


@dataclass(frozen=True)
class Measurement:
    """The functional on each owned cell and in all, and the error of u where it is defined."""

    squares: np.ndarray
    functional: float
    error: ErrorFigure | None


class Estimator:
    """Measures a discretization's current functions. All is collective.

    Args:
        discretization: Whose functions.
        unknowns: Those functions and the multipliers, if there are any.
    """

    def __init__(
        self, discretization: Discretization, unknowns: Mapping[str, fem.Function] | None = None
    ) -> None:
        self.discretization = discretization
        self.integrals = CellIntegrals(discretization)
        self._residuals = [self.integrals.of_residual(r) for r in discretization.residuals]
        self._probes: Mapping[str, Probe] | None = None
        self.meter = None
        if discretization.formulation.error:
            self.meter = ErrorMeter(discretization, self.integrals, unknowns or {})

    def squares(self) -> np.ndarray:
        """The squared residuals: (residual, owned cell)."""
        # A rule with negative weights may round a vanishing integral below zero.
        squares = np.maximum([integral() for integral in self._residuals], 0)
        if not np.isfinite(self._total(squares)):
            raise self.discretization.context.blame_non_finite()
        return squares

    def functional(self) -> float:
        """Their sum."""
        return self._total(self.squares())

    def measure(self) -> Measurement:
        """The functional and the error."""
        squares, error = self.squares(), None
        if self.meter:
            if self._probes is None:
                self._probes = self.discretization.context.probe()
            error = self.meter.measure(squares, self._probes)
        return Measurement(squares.sum(axis=0), self._total(squares), error)

    def look_closer(self) -> bool:
        """Probe the data at many more points from now on; False if none needs probing."""
        if self._probes:
            self._probes = self.discretization.context.probe(
                _POINTS_OF_CLOSER_LOOK, every_cell=True
            )
        return bool(self._probes)

    def solution(self, measured: Measurement, **details: Any) -> Solution:
        """Wrap, not copy, the current functions."""
        discretization = self.discretization
        formulation, functions = discretization.formulation, discretization.functions
        error, estimate = measured.error, float(np.sqrt(measured.functional))
        outcome = Outcome(functions, error.shares if error else None)
        findings = formulation.review(outcome) if formulation.review else Findings()
        constrained = formulation.softened or formulation.conservative
        audit = Audit(
            objection=findings.objection,
            may_hide_error=findings.may_hide_error and not details["conservative"],
            has_floor=not (constrained and constrained.conjugates),
        )
        if error:
            objection = audit.objection or _objection(error, estimate)
            if not objection and formulation.damping and details.get("solver"):
                objection = formulation.damping(error.squares, **discretization.views)
            audit = replace(audit, objection=objection, size=error.size, error=error.absolute)
        unseen = error.unseen if error else None
        if not error and discretization.domain.has_gap:
            unseen = GapError(self.integrals, None).squares(system_energy(self.integrals)())
        if unseen is not None:
            indicators = self.integrals.roots(measured.squares + unseen, "indicators")
            audit = replace(
                audit, unseen_estimate=self._total(unseen) ** 0.5, indicators=indicators
            )
        return Solution(
            fields={name: broken(function) for name, function in functions.items()},
            estimate=estimate,
            indicators=self.integrals.roots(measured.squares, "indicators"),
            relative_error=error.relative if error else None,
            error_indicators=error and self.integrals.roots(error.squares, "error_indicators"),
            error_bound=None if discretization.domain.has_gap else findings.error_bound,
            derived=findings.derived,
            cost=findings.cost,
            num_dofs=discretization.num_dofs,
            problem=discretization.problem,
            domain=discretization.domain,
            degree=discretization.degree,
            audit=audit,
            **details,
        )

    def cross_checked(self, solution: Solution, reference: Solution) -> Solution:
        """The present solution with the error that the conservative `reference` reveals."""
        assert self.meter and solution.error_indicators and solution.relative_error is not None
        distance, known = self.meter.distance(reference[self.meter.main.name]), reference.audit
        size = float(np.hypot(known.size, known.error))
        revealed = min(float(np.hypot(distance, known.error)) / (size or 1.0), 1.0)
        if reference.relative_error == 0:  # u is constant, and all of these are rounding noise.
            revealed = 0.0
        if solution.relative_error > 0:
            solution.error_indicators.x.array[:] *= revealed / solution.relative_error
        objection = solution.audit.objection or known.objection
        if (
            not objection
            and revealed
            and _is_hidden(distance, size, solution.estimate, 1.5 * solution.audit.error)
        ):
            objection = (
                f"u is {percentage(distance / size)} away from the conservative solution, which "
                f"the estimate {solution.estimate:.2g} hides: a small functional does not keep "
                "the balance laws well enough here; solve with conservative=True"
            )
        return replace(
            solution,
            relative_error=revealed,
            audit=replace(solution.audit, objection=objection),
        )

    def _total(self, squares: np.ndarray) -> float:
        return float(self.discretization.domain.comm.allreduce(squares.sum()))


def _is_hidden(error: float, size: float, estimate: float, expected: float) -> bool:
    """Whether an error is notable and beyond the estimate, or gross and beyond what is expected."""
    return error > max(0.05 * size, estimate) or error > max(0.5 * size, expected)


def _objection(error: ErrorFigure, estimate: float) -> str | None:
    if error.unresolved:
        return (
            f"{' and '.join(error.unresolved)} has features that the mesh does not resolve, so u "
            f"may be off by {percentage(error.relative)}; refine there, or use adapt"
        )
    if _is_hidden(error.drift, error.size, estimate, 0.25 * estimate):
        return (
            "a resonance is too near, or the waves are too many, for this mesh: u seems off by "
            f"{percentage(error.relative)}, which the estimate {estimate:.2g} hides; raise the "
            "degree or refine the mesh"
        )
    return None
