"""One level of an adaptive run: the first, the next, or that of a checkpoint."""

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_fosls.adaptivity.checkpoint import read_checkpoint, takes_shape
from dolfinx_fosls.adaptivity.history import History, Level
from dolfinx_fosls.adaptivity.network_size import network_size
from dolfinx_fosls.adaptivity.options import DeadEnd, Options
from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import FoslsWarning, InputError, SingularMatrixError, warn
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.bisection.refinement import domain_lineage
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.solvers import Quantity, Solution
from dolfinx_fosls.solvers.interface import Session
from dolfinx_fosls.solvers.quantities.measure import Measured, measure_on_level


@dataclass(frozen=True)
class Step:
    """A finished level, the history up to it, the warnings that it held back, and its goal."""

    solution: Solution
    history: History
    held_warnings: list[Warning]
    measured: Measured | None

    @property
    def quantity(self) -> Quantity | None:
        """The goal's value and error bar."""
        return self.measured.quantity if self.measured else None

    def show_warnings(self) -> None:
        """Emit the warnings of this level's solve."""
        for warning in self.held_warnings:
            if isinstance(warning, FoslsWarning):
                warn(str(warning))
            else:
                warnings.warn(warning, stacklevel=3)


def first_step(problem: Problem, domain: Domain, degree: int, options: Options) -> Step:
    """Solve on the initial mesh."""
    problem = problem.in_form(True) if options.accuracy or options.goal else problem
    _check_budget(problem, domain, degree, options, "the initial mesh")
    start = time.perf_counter()
    step = _solve(problem, domain, degree, options, None, History())
    return _recorded(step, start, start)


def next_step(step: Step, finer: Domain, options: Options, start: float) -> Step:
    """Solve on `finer`, starting from the solution of `step`. Marking began at the time `start`."""
    previous, refined = step.solution, time.perf_counter()
    try:
        step = _solve(
            previous.problem, finer, previous.degree, options, previous.fields, step.history
        )
    except SingularMatrixError:
        # The coarser mesh was solvable, so rounding is to blame: contrast in a coefficient
        # brings it in long before `too_small` would.
        raise DeadEnd("precision") from None
    return _recorded(step, start, refined)


def _solve(
    problem: Problem,
    domain: Domain,
    degree: int,
    options: Options,
    guess: Mapping[str, dolfinx.fem.Function] | None,
    history: History,
) -> Step:
    """The level is not yet in the history of the result."""
    with (
        warnings.catch_warnings(record=True, action="always", category=FoslsWarning) as caught,
        Session(problem, domain, degree, **options.for_solve) as session,
    ):
        solution = session.solve(
            session.forms, guess, lambda s: bool(options.tolerance_met(s, history))
        )
        measured = None
        if options.goal:
            measured = measure_on_level(solution, options.goal, options.solver, session.minimiser)
    if options.accuracy and not options.goal and solution.relative_error is None:
        kind = type(problem).__name__
        raise InputError(f"a {kind} has no energy norm for accuracy= to refer to; pass tol=")
    return Step(solution, history, [cast(Warning, w.message) for w in caught], measured)


def _recorded(step: Step, start: float, refined: float) -> Step:
    solution, history, comm = step.solution, step.history, step.solution.domain.comm
    level = Level(
        level=len(history),
        num_dofs=int(solution.num_dofs),
        num_cells=solution.domain.num_cells,
        estimate=solution.estimate,
        relative_error=solution.relative_error,
        iterations=int(solution.iterations),
        solver=str(solution.solver),
        solve_time=comm.allreduce(time.perf_counter() - refined, MPI.MAX),
        refine_time=comm.allreduce(refined - start, MPI.MAX),
        network_size=network_size(solution.fields),
    )
    return replace(step, history=History([*history, level]))


def _check_budget(
    problem: Problem, domain: Domain, degree: int, options: Options, which: str
) -> None:
    if options.max_dofs and (count := problem.count_dofs(domain, degree)) > options.max_dofs:
        raise InputError(f"{which} has {count} unknowns, more than max_dofs={options.max_dofs}")


def resumed_step(problem: Problem, initial: Domain, degree: int, options: Options) -> Step:
    """The checkpoint's level, solved again from its own solution to see that it is this run's."""
    assert options.checkpoint is not None
    saved = read_checkpoint(options.checkpoint, initial.comm)
    domain, last = saved.domain, saved.history[-1]
    problem = problem.in_form(saved.conservative)

    def require(condition: bool, difference: str) -> None:
        if not condition:
            raise InputError(
                f"cannot resume from {Path(options.checkpoint or '')}: it is of a run with "
                f"{difference}; remove it, or pass resume=False to start again"
            )

    require(saved.degree == degree, f"degree {saved.degree}")
    require(takes_shape(domain, initial), "another curved shape, or none")
    require(
        domain_lineage(domain).family == domain_lineage(initial).family
        and saved.history[0].num_cells == initial.num_cells,
        "another initial mesh",
    )
    form = f"conservative={saved.conservative}"
    require(getattr(problem, "conservative", None) in (None, saved.conservative), form)
    require(problem.count_dofs(domain, degree) == last.num_dofs, "other fields")
    _check_budget(problem, domain, degree, options, "the checkpoint")
    step = _solve(problem, domain, degree, options, saved.fields, saved.history)
    solution = step.solution
    require(solution.conservative == saved.conservative, form)
    require(
        math.isclose(solution.estimate, last.estimate, rel_tol=_SAME_ESTIMATE)
        or _same_fields(solution, saved.fields),
        f"other data (its estimate is {last.estimate:.4g}, and now {solution.estimate:.4g})",
    )
    last = replace(last, estimate=solution.estimate, relative_error=solution.relative_error)
    return replace(step, history=History([*saved.history[:-1], last]))


# An iterative solve may go on from where it stopped, and so lower the estimate a little.
_SAME_ESTIMATE = 0.01


def _same_fields(solution: Solution, saved: Mapping[str, dolfinx.fem.Function]) -> bool:
    """For a solution that the space holds exactly, whose estimate is rounding alone."""
    new, old = (np.concatenate([f[name].x.array for name in saved]) for f in (solution, saved))
    comm = solution.domain.comm
    size = comm.allreduce(np.abs(old).max(initial=0), MPI.MAX)
    return not any_rank(comm, np.abs(new - old).max(initial=0) > 1e-9 * size)
