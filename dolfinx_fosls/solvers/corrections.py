"""Driving the functional down to its minimum, and making sure that it got there."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np

from dolfinx_fosls.errors import InputError, SolverError, warn
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Vectors
from dolfinx_fosls.solvers import choice
from dolfinx_fosls.solvers.equations import Equations, Forms
from dolfinx_fosls.solvers.ksp import LinearSolver, singular_error
from dolfinx_fosls.solvers.petsc import Owner, checked_options
from dolfinx_fosls.solvers.solution import Solution

ALGEBRAIC_TOL = 5e-3
_DIRECT_TOL = 1e-4  # for the last correction, which is itself far more accurate
_MAX_ITERATIONS = 5000
_MAX_PASSES = 10
_EPS = np.finfo(float).eps


class Minimiser:
    """The matrix and linear solver of one discretization. Use it in a `with` block."""

    def __init__(self, solver: str, petsc_options: Any, algebraic_tol: float) -> None:
        if solver not in ("auto", "direct", "iterative"):
            raise InputError(f"solver must be 'auto', 'direct' or 'iterative', got {solver!r}")
        if not isinstance(algebraic_tol, int | float) or not 0 <= algebraic_tol < 1:
            raise InputError(f"algebraic_tol must lie in [0, 1), got {algebraic_tol!r}")
        self.requested, self.fraction = solver, float(algebraic_tol)
        self.options: Mapping[str, Any] = checked_options(petsc_options)
        self.timings: dict[str, float] = {}
        self._own = Owner()
        self._linear: LinearSolver | None = None

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Add the block's time to `timings`."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.timings[stage] = self.timings.get(stage, 0.0) + time.perf_counter() - start

    def set_up(self, forms: Forms) -> None:
        """Assemble the matrix, and factor it or build its preconditioner."""
        discretization = self._discretization = forms.discretization
        with self.timed("assemble"):
            self.equations = Equations(forms, self._own)
        method, self._may_fall_back = self.requested, False
        if method == "auto":
            method = choice.choose(discretization, self.equations, self.options)
            self._may_fall_back = (
                method == "iterative"
                and not self.options
                and choice.factors_fit(discretization, self.equations)
            )
        with self._falling_back():
            self._start(method)

    def _start(self, method: str) -> None:
        discretization = self._discretization
        limit = choice.iteration_budget(discretization) if self._may_fall_back else _MAX_ITERATIONS
        if self._linear:
            self._linear.destroy()
        with self.timed("setup"):
            self._linear = LinearSolver(discretization, self.equations, method, self.options, limit)
            if self._linear.method == "direct" and discretization.formulation.users_own:
                self._refuse_singular(self._linear)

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
            self._start("direct")

    def _refuse_singular(self, linear: LinearSolver) -> None:
        """A step of inverse iteration finds a null vector that rounding hid from the pivots."""
        equations = self.equations
        random = np.random.default_rng(equations.comm.rank)
        equations.rhs.array_w[:] = np.sqrt(equations.diagonal) * random.normal(
            size=len(equations.diagonal)
        )
        linear.solve()
        size = equations.comm.allreduce(equations.diagonal @ equations.correction.array_r**2)
        if abs(equations.rhs.dot(equations.correction)) <= _EPS * size:
            raise singular_error()

    def minimise(self, forms: Forms) -> Solution:
        """Move the functions of `forms`, which must imply this matrix, to the minimum."""
        with self._falling_back():
            return self._minimise(forms)
        return self._minimise(forms)

    def _minimise(self, forms: Forms) -> Solution:
        """Correct repeatedly. Loads come from quadrature of the residuals, which rounds far
        less than the matrix does, so a further pass repairs what ill-conditioning spoilt."""
        linear, equations, estimator = self._linear, self.equations, forms.estimator
        assert linear is not None
        with self.timed("estimate"):
            squares = estimator.squares()
        iterations, floor = 0, self._rounding_level(forms)
        for _ in range(_MAX_PASSES):
            with self.timed("assemble"):
                equations.assemble_load(forms)
            with self.timed("solve"):
                iterations += linear.solve(sum(squares[1]), self.fraction, floor)
                equations.add_correction(forms.discretization.functions)
            with self.timed("estimate"):
                squares = estimator.squares()
            error, fraction = linear.error, self.fraction
            if linear.method == "direct":
                error, fraction = abs(equations.rhs.dot(equations.correction)), _DIRECT_TOL
            floor = self._rounding_level(forms)
            # The margin keeps the rounding of CG's own running functional from forcing a pass.
            if error <= max(1.1 * fraction**2 * sum(squares[1]), floor):
                break
        else:
            raise singular_error()
        with self.timed("estimate"):
            solution = estimator.solution(
                self._apply_inverse, squares, iterations=iterations, solver=linear.method
            )
        timings, self.timings = self.timings, {}
        return replace(solution, timings=timings)

    def _rounding_level(self, forms: Forms) -> float:
        """The squared energy of the rounding errors in evaluating the residuals."""
        functions, equations = forms.discretization.functions, self.equations
        total = sum(
            equations.diagonal[part] @ functions[name].x.array[: part.stop - part.start] ** 2
            for name, part in equations.slices.items()
        )
        return float((30 * _EPS) ** 2 * equations.comm.allreduce(total))

    def _apply_inverse(self, load: Vectors) -> Vectors:
        assert self._linear is not None
        self.equations.set_load(load)
        self._linear.solve(rtol=1e-6)
        return self.equations.corrections()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """Free all PETSc objects. Collective."""
        if self._linear:
            self._linear.destroy()
        self._own.destroy()


def minimise(
    discretization: Discretization, solver: str = "auto", petsc_options: Any = None
) -> Solution:
    """Solve for the free degrees of freedom, starting from the discretization's functions."""
    with Minimiser(solver, petsc_options, ALGEBRAIC_TOL) as minimiser:
        forms = Forms(discretization)
        minimiser.set_up(forms)
        return minimiser.minimise(forms)
