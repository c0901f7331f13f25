"""Solve, estimate, mark, refine."""

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field

import dolfinx

from dolfinx_fosls.adaptivity.checkpoint import write_checkpoint
from dolfinx_fosls.adaptivity.history import History
from dolfinx_fosls.adaptivity.options import CONVERGED, DeadEnd, Options, Reason
from dolfinx_fosls.adaptivity.progress import Progress
from dolfinx_fosls.adaptivity.refining import indicators_for, mark, refine_within_budget
from dolfinx_fosls.adaptivity.steps import Step, first_step, next_step, resumed_step
from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import warn
from dolfinx_fosls.mesh import Domain, as_domain
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.problems.problem import checked_problem
from dolfinx_fosls.solvers import Quantity, Solution


@dataclass(frozen=True, eq=False)
class AdaptiveRun:
    """The outcome of `adapt`.

    Attributes:
        solution: That of the last level.
        history: The figures of all levels.
        reason: Why the run ended: "accuracy", "tol", "rtol", "max_dofs", "max_levels",
            "precision" (the cells to refine are too small for double precision),
            "nothing_marked" or "cross_check" (the plain functional hides a large error).
        message: The same in a sentence.
        quantity: The `goal` on the last level; None without one.
    """

    solution: Solution
    history: History = field(repr=False)
    reason: Reason
    message: str = field(repr=False)
    quantity: Quantity | None = None

    @property
    def converged(self) -> bool:
        """Whether the run has reached `accuracy`, `tol` or `rtol`."""
        return self.reason in CONVERGED


class Loop:
    """One adaptive run: iterate over its levels, then `conclude`. Collective.

    Attributes:
        step: The latest level.
        reason: Why the iteration has ended.
    """

    step: Step
    reason: Reason

    def __init__(
        self, problem: Problem, domain: Domain | dolfinx.mesh.Mesh, degree: int, options: Options
    ) -> None:
        self._problem, self._initial, self._degree = (
            checked_problem(problem),
            as_domain(domain),
            degree,
        )
        self._options = options
        self._progress = Progress(self._initial.comm, options.progress)

    def __iter__(self) -> Iterator[Step]:
        options = self._options
        with closing(self._progress):
            self._start()  # Solve on the initial mesh.
            while True:
                with self._progress.after_level(self.step.history, self.step.quantity):
                    yield self.step
                solution, started = self.step.solution, time.perf_counter()
                if reason := options.reason_to_stop(
                    solution, self.step.history, self.step.quantity
                ):
                    self.reason = reason
                    return
                try:
                    indicators = indicators_for(self.step, options)  # Estimate.
                    marked = mark(solution, indicators, options)  # Mark.
                    finer = refine_within_budget(solution, marked, options)  # Refine.
                    self._accept(next_step(self.step, finer, options, started))  # Solve.
                except DeadEnd as end:
                    self.reason = end.reason
                    return
                del solution, indicators  # They would keep the coarser mesh alive.

    def conclude(self) -> AdaptiveRun:
        """The finished run, with a warning if it has fallen short."""
        step = self.step
        message = self._options.explain(self.reason, step.history, step.quantity)
        run = AdaptiveRun(step.solution, step.history, self.reason, message, step.quantity)
        self._progress.conclude(message)
        if run.reason == "precision" or (self._options.has_tolerance and not run.converged):
            warn(message)
        return run

    def _start(self) -> None:
        problem, initial, degree, options = (
            self._problem,
            self._initial,
            self._degree,
            self._options,
        )
        if options.resume and any_rank(initial.comm, options.has_checkpoint()):
            self.step = resumed_step(problem, initial, degree, options)
        else:
            self._accept(first_step(problem, initial, degree, options))

    def _accept(self, step: Step) -> None:
        self.step = step
        if self._options.checkpoint is not None:
            write_checkpoint(self._options.checkpoint, step.solution, step.history)
