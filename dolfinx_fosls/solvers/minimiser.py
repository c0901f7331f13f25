"""Choosing and setting up a method for one matrix, and changing it if it fails."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from dolfinx import fem

from dolfinx_fosls.errors import InputError, SolverError, warn
from dolfinx_fosls.mesh.functions import new_function
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.solvers import choice
from dolfinx_fosls.solvers.algebra.conjugate_gradients import ConjugateGradients
from dolfinx_fosls.solvers.algebra.direct import Direct
from dolfinx_fosls.solvers.algebra.ksp import Goal, LinearSolver
from dolfinx_fosls.solvers.algebra.petsc import Owner, checked_options
from dolfinx_fosls.solvers.algebra.saddle import SaddleIteration
from dolfinx_fosls.solvers.algebra.split import SplitIteration
from dolfinx_fosls.solvers.difficulty import Difficulty
from dolfinx_fosls.solvers.equations import Equations, Forms
from dolfinx_fosls.solvers.measuring.estimator import Measurement
from dolfinx_fosls.solvers.passes import Passes
from dolfinx_fosls.solvers.reactions import rounds
from dolfinx_fosls.solvers.solution import Solution

ALGEBRAIC_TOL = 5e-3
_MAX_ITERATIONS = 5000
_WIDEST_SPREAD = {"direct": 1e16, "iterative": 1e14}


class Minimiser:
    """The matrix of one discretization and a method to solve with it. Use it in a `with` block.

    Attributes:
        equations: Once it is set up.
        timings: Seconds by stage, since they were last cleared.
    """

    equations: Equations

    def __init__(self, solver: str, petsc_options: Any, algebraic_tol: float) -> None:
        if solver not in ("auto", "direct", "iterative"):
            raise InputError(f"solver must be 'auto', 'direct' or 'iterative', got {solver!r}")
        if not isinstance(algebraic_tol, int | float) or not 0 <= algebraic_tol < 1:
            raise InputError(f"algebraic_tol must lie in [0, 1), got {algebraic_tol!r}")
        self.options: Mapping[str, Any] = checked_options(petsc_options)
        self.requested, self.fraction = solver, float(algebraic_tol)
        self.timings: dict[str, float] = {}
        self._own = Owner()
        self._linear_solver: LinearSolver | None = None

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Add the block's time to `timings`."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.timings[stage] = self.timings.get(stage, 0.0) + time.perf_counter() - start

    def set_up(self, discretization: Discretization) -> Forms:
        """Assemble the matrix, and factor it or build its preconditioner."""
        method = choice.requested_method(self.requested, self.options)
        with self.timed("discretize"):
            self._difficulty = Difficulty(discretization)
            can_factor = method == "auto" and choice.factors_fit(discretization)
            iterates = choice.iteration_pays(self._difficulty) if can_factor else method != "direct"
            self._way = choice.way_to_minimise(self._difficulty, iterates, self.options)
            forms = self.forms_of(discretization)
        with self.timed("assemble"):
            self.equations = Equations(forms, self._own)
        self._may_fall_back = iterates and can_factor and not self.options
        with self._falling_back():
            self._start(iterates)
        return forms

    def forms_of(self, discretization: Discretization) -> Forms:
        """The forms of this or another discretization, for the way that `set_up` chose."""
        return Forms(discretization, getattr(discretization.formulation, self._way))

    def _start(self, iterates: bool) -> None:
        equations, limit = self.equations, _MAX_ITERATIONS
        if self._may_fall_back:
            limit = choice.iteration_budget(equations.forms.discretization)
        if self._linear_solver:
            self._linear_solver.destroy()
        if equations.multipliers and choice.needs_definite_matrix(self.options):
            raise InputError(
                "with constraints the matrix is indefinite, so petsc_options cannot choose this "
                "ksp_type or pc_type; leave them out, or pass conservative=False"
            )
        iteration: Any = SaddleIteration if equations.multipliers else ConjugateGradients
        if iterates and choice.splits(equations, self._difficulty, self.options):
            iteration = SplitIteration
        with self.timed("setup"):
            if iterates:
                self._linear_solver = iteration(equations, self.options, self._difficulty, limit)
            else:
                self._linear_solver = Direct(equations, self.options)

    @contextmanager
    def _falling_back(self) -> Iterator[None]:
        """Swallow a failure of the automatically chosen iteration, and factor instead."""
        try:
            yield
        except SolverError as error:
            if not self._may_fall_back:
                raise
            self._may_fall_back = False
            warn(f"{error}; using the direct solver instead")
            self._start(iterates=False)

    def minimise(self, forms: Forms) -> tuple[Measurement, dict[str, Any]]:
        """Move the functions of `forms`, which must imply this matrix, to the minimum.

        Returns:
            Their measurement, and the attributes of a Solution that say how they were found.
        """
        with self._falling_back():
            return self._minimise(forms)
        return self._minimise(forms)

    def _minimise(self, forms: Forms) -> tuple[Measurement, dict[str, Any]]:
        assert self._linear_solver is not None
        iterations = 0
        for _ in rounds(forms):
            passes = Passes(forms, self._linear_solver, self._difficulty, self.fraction)
            passes.run(self.timed)
            iterations += passes.iterations
        if self._difficulty.spread > _WIDEST_SPREAD[self._linear_solver.method]:
            warn(
                "the contrast of the coefficients and the slenderness together exceed double "
                "precision, so rounding may have spoilt the solution; check its relative_error"
            )
        with self.timed("estimate"):
            if gauge := forms.discretization.formulation.gauge:
                gauge(forms.discretization.functions)
            measured = (
                forms.estimator.measure() if gauge or not passes.measured else passes.measured
            )
        return measured, {"iterations": iterations, "solver": self._linear_solver.method}

    def solution(self, discretization: Discretization) -> Solution:
        """Solve with no audit, after setting up for the first discretization."""
        is_set_up = self._linear_solver is not None
        forms = self.forms_of(discretization) if is_set_up else self.set_up(discretization)
        measured, details = self.minimise(forms)
        details["conservative"] = discretization.formulation.conservative is not None
        return forms.estimator.solution(measured, **details)

    def respond(self, load: Mapping[str, np.ndarray]) -> dict[str, fem.Function]:
        """The unknowns for another right-hand side, as closely as an error indicator needs them."""
        with self._falling_back():
            return self._respond(load)
        return self._respond(load)

    def _respond(self, load: Mapping[str, np.ndarray]) -> dict[str, fem.Function]:
        assert self._linear_solver is not None
        self.equations.set_load(load)
        self._linear_solver.solve(Goal(0.0, self.fraction**2, np.inf, 0.0, 0.0, is_first=True))
        response = {name: new_function(space) for name, space in self.equations.spaces.items()}
        self.equations.add_correction(response)
        return response

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """Free all PETSc objects. Collective."""
        if self._linear_solver:
            self._linear_solver.destroy()
        self._own.destroy()


def minimise(discretization: Discretization) -> tuple[Measurement, dict[str, Any]]:
    """Solve for the free degrees of freedom, starting from the discretization's functions."""
    with Minimiser("auto", None, ALGEBRAIC_TOL) as minimiser:
        return minimiser.minimise(minimiser.set_up(discretization))
