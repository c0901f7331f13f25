"""Repeated corrections of the fields, and the rules that tell when they are at the minimum.

Loads come from quadrature of the residuals, which rounds far less than the matrix does, so a
further pass repairs what ill-conditioning spoilt.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from math import isclose

import numpy as np

from dolfinx_fosls.errors import SolverError
from dolfinx_fosls.problems.spaces import L2
from dolfinx_fosls.solvers.algebra.acceleration import Acceleration
from dolfinx_fosls.solvers.algebra.direct import singular_error
from dolfinx_fosls.solvers.algebra.ksp import Goal, LinearSolver
from dolfinx_fosls.solvers.difficulty import Difficulty
from dolfinx_fosls.solvers.equations import Forms
from dolfinx_fosls.solvers.measuring.estimator import Measurement

# For the last correction of a thorough solve, which is itself far more accurate: its share of
# the estimate, or with multipliers, of each field.
_LAST_CORRECTION = 1e-4
_LAST_CONSTRAINED_CORRECTION = 1e-7
# What rounding may keep moving in a field once further passes gain nothing.
_MOST_JITTER = 1e-4
_LEAST_FIELD = 1e-8
_MAX_PASSES = 40
_MAX_POLISHES = 3
_ROUNDING = (30 * np.finfo(float).eps) ** 2


class Passes:
    """One minimisation. Everything is collective.

    Attributes:
        iterations: Of all passes together.
        measured: The fields after the last pass, if the rules needed that.
    """

    def __init__(
        self, forms: Forms, linear_solver: LinearSolver, difficulty: Difficulty, fraction: float
    ) -> None:
        self.forms, self.linear_solver, self.fraction = forms, linear_solver, fraction
        self.equations, self.difficulty = linear_solver.equations, difficulty
        self.iterations = 0
        self.measured: Measurement | None = None
        self._acceleration = Acceleration(self.equations.comm)
        self._changes: list[float] = []
        self._shares: list[float] = []

    def run(self, timed: Callable[[str], AbstractContextManager[None]]) -> None:
        """Correct until the fields have settled; `timed` gives a stage's clock."""
        equations, estimator = self.equations, self.forms.estimator
        with timed("estimate"):
            goal = self._goal(is_first=True)
        estimates_error = self.linear_solver.estimates_error
        # On tiny cells, an imbalance far too small to move the fields still rules the estimate.
        polishes = _MAX_POLISHES * (
            bool(equations.multipliers)
            and self.linear_solver.method == "iterative"
            and self.difficulty.exceeds_normal_equations
        )
        for _ in range(_MAX_PASSES):
            with timed("assemble"):
                equations.assemble_load(self.forms)
            with timed("solve"):
                self._correct(goal)
            with timed("estimate"):
                before, needed = (
                    goal.functional,
                    polishes or estimates_error or not equations.multipliers,
                )
                self.measured = estimator.measure() if needed else None
                goal = self._goal(is_first=False)
            if self._has_settled(goal):
                if (
                    not polishes
                    or self._is_balanced()
                    or isclose(goal.functional, before, rel_tol=1e-3)
                ):
                    return
                polishes -= 1
        if self.linear_solver.method == "direct":
            raise singular_error(bool(equations.multipliers))
        raise SolverError(
            f"the iterative solver did not converge in {self.iterations} iterations, as happens "
            "with a high contrast on a slender domain; try solver='direct'"
        )

    def _is_balanced(self) -> bool:
        measured = self.measured
        return bool(
            measured and measured.error and measured.error.imbalance <= 0.01 * measured.functional
        )

    def _correct(self, goal: Goal) -> None:
        equations = self.equations
        self.iterations += self.linear_solver.solve(goal)
        change, correction = equations.energy_of_correction(), equations.correction.array
        # Extrapolating from rounding noise would blow it up.
        if self.linear_solver.is_thorough and not goal.is_first and change > 0.01 * goal.floor:
            correction[:] = self._acceleration.step(correction, self._weights)
            change = max(change, equations.energy_of_correction())
        self._changes.append(change)
        equations.add_correction(self.forms.lagrangian.functions)

    def _goal(self, is_first: bool) -> Goal:
        equations, discretization = self.equations, self.forms.discretization
        values = {
            name: self.forms.lagrangian.fields[name].x.array[: len(diagonal)]
            for name, diagonal in equations.diagonals.items()
        }
        magnitude = sum(equations.diagonals[name] @ x**2 for name, x in values.items())
        if not np.isfinite(floor := _ROUNDING * float(equations.comm.allreduce(magnitude))):
            raise discretization.context.blame_non_finite()
        # A pressure may vanish, and is measured well enough through the stress.
        kinds = self.forms.lagrangian.kinds
        names = [name for name in values if not isinstance(kinds[name], L2)] or list(values)
        sizes = {name: equations.energy(name, values[name]) for name in names}
        # Constraints magnify rounding errors, the more the more slender the body is.
        amplified = floor * (30 * self.difficulty.slenderness) ** 2
        self._noise = max(floor, min(amplified, 1e-12 * max(sizes.values())))
        # A field that vanishes, as u does in a fluid at rest, is measured by the others.
        vanishing = max(self._noise, _LEAST_FIELD * max(sizes.values()) / self.difficulty.spread)
        # Energy is blind to the flux in a good conductor, so each field also counts by its values.
        self._weights = np.zeros(equations.rhs.local_size)
        for name in (name for name in names if sizes[name] > vanishing):
            norm = equations.comm.allreduce(values[name] @ values[name])
            self._weights[equations.slices[name]] = 1 / norm

        functional, ceiling, size = 0.0, np.inf, max(min(sizes.values()), vanishing)
        if measured := self.measured:
            functional, ceiling = measured.functional, self.fraction**2 * size
            if measured.error:
                # Under a sharp source the functional is far larger than the error.
                ceiling = min(ceiling, (10 * self.fraction * measured.error.absolute) ** 2)
            # Where a coefficient is small, a large error in a field has little energy.
            ceiling /= self.difficulty.traits.contrast
        elif not equations.multipliers:
            functional = self.forms.estimator.functional()
        return Goal(functional, self.fraction, ceiling, floor, size, is_first)

    def _has_settled(self, goal: Goal) -> bool:
        linear_solver, change = self.linear_solver, self._changes[-1]
        if linear_solver.error == 0:  # The user's own stopping rule holds.
            return True
        # The margin keeps the rounding of CG's own running functional from forcing a pass.
        if linear_solver.error <= 1.1 * goal.allowed(goal.functional):
            return True
        if self.equations.multipliers:
            return linear_solver.is_thorough and self._has_settled_with_multipliers(goal)
        small = max(min(_LAST_CORRECTION**2 * goal.functional, goal.ceiling), goal.floor)
        return linear_solver.is_thorough and change <= small

    def _has_settled_with_multipliers(self, goal: Goal) -> bool:
        equations, small = self.equations, _LAST_CONSTRAINED_CORRECTION**2
        self._shares.append(
            equations.comm.allreduce(self._weights @ equations.correction.array_r**2)
        )
        at_limit = _is_stuck(self._changes) or goal.size <= self._noise
        noise = self._noise if at_limit else 1e-6 * goal.floor
        jitter = _MOST_JITTER**2 if _is_stuck(self._shares) else 100 * small
        has_values = self.linear_solver.method == "direct" or self._shares[-1] <= jitter
        return has_values and self._changes[-1] <= max(small * goal.size, noise)


def _is_stuck(history: list[float]) -> bool:
    """Whether the last three passes have gained nothing."""
    return min(history[-3:]) > 0.1 * min(history[:-3], default=np.inf)
