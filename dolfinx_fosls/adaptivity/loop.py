"""Solve, estimate, mark, refine."""

import warnings
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import Any

import dolfinx

from dolfinx_fosls.adaptivity.checkpoint import write_checkpoint
from dolfinx_fosls.adaptivity.history import History
from dolfinx_fosls.adaptivity.marking import Doerfler, Marking
from dolfinx_fosls.adaptivity.options import Options, Reason
from dolfinx_fosls.adaptivity.progress import Progress
from dolfinx_fosls.adaptivity.steps import Step, first_step, next_step, resumed_step
from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import FoslsWarning, InputError, warn
from dolfinx_fosls.mesh import Domain, as_domain
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.solvers import Solution


@dataclass(frozen=True, eq=False)
class AdaptiveRun:
    """The outcome of `adapt`.

    Attributes:
        solution: That of the last level.
        history: The figures of all levels.
        reason: Why the run ended: "tol", "rtol", "max_dofs", "max_levels", "precision" (the
            cells to refine are too small for double precision) or "nothing_marked".
        message: The same in a sentence.
    """

    solution: Solution
    history: History = field(repr=False)
    reason: Reason
    message: str = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the estimate has reached `tol` or `rtol`."""
        return self.reason in ("tol", "rtol")


def adapt(
    problem: Problem,
    domain: Domain | dolfinx.mesh.Mesh,
    degree: int = 1,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    max_dofs: int | None = 10**6,
    max_levels: int | None = None,
    marking: Marking = Doerfler(),  # noqa: B008 (immutable)
    bisections: int = 2,
    solver: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: bool | None = None,
) -> AdaptiveRun:
    """Solve, estimate, mark and refine until the first stopping rule holds. Collective.

    Each level starts from the previous solution. A run that ends short of a given tolerance, or
    at the limit of double precision, warns. Of the solves' own warnings, such as that of too few
    cells a wavelength, only those of the last level are shown.

    Args:
        problem: A built-in PDE or a `System`.
        domain: The initial mesh. It is left as it is.
        degree: As for `solve`.
        tol: Stop once the estimate is at most this.
        rtol: Stop once the estimate is at most this times that of the initial mesh.
        max_dofs: Stop before a mesh with more unknowns; None for no limit.
        max_levels: Stop after so many solves.
        marking: `Doerfler`, `Maximum`, or any function from `solution.indicators` to local
            indices of cells.
        bisections: How often each marked cell is bisected. With 1 the meshes are a little leaner
            and the levels twice as many.
        solver: As for `solve`.
        petsc_options: As for `solve`.
        checkpoint: A file that each finished level replaces.
        resume: Continue from `checkpoint` if that file exists, on any number of ranks.
        progress: Print a line a level to stderr on rank 0. By default, long runs on a terminal do.

    Raises:
        InputError: The initial mesh exceeds `max_dofs`, or the checkpoint is of another problem.
    """
    steps = _start(**locals())
    doubts: list[Warning] = []
    while True:
        try:
            doubts = next(steps).doubts
        except StopIteration as end:
            _warn(doubts)
            return end.value


def adapt_levels(
    problem: Problem, domain: Domain | dolfinx.mesh.Mesh, degree: int = 1, **options: Any
) -> Generator[Solution, None, AdaptiveRun]:
    """Like `adapt`, with the same options, but yield each level's Solution. Collective.

    Leave the loop on all ranks or on none. Keep what you need of a level and not the Solution
    itself: each holds MPI communicators, of which a process has about two thousand. The
    generator's return value is the `AdaptiveRun`.
    """
    return _solutions(_start(problem, domain, degree, **options))


def _solutions(steps: Generator[Step, None, AdaptiveRun]) -> Generator[Solution, None, AdaptiveRun]:
    while True:
        try:
            step = next(steps)
        except StopIteration as end:
            return end.value
        _warn(step.doubts)
        yield step.solution


def _warn(doubts: list[Warning]) -> None:
    for doubt in doubts:
        if isinstance(doubt, FoslsWarning):
            warn(str(doubt))
        else:
            warnings.warn(doubt, stacklevel=3)


def _start(
    problem: Problem, domain: Domain | dolfinx.mesh.Mesh, degree: int, **options: Any
) -> Generator[Step, None, AdaptiveRun]:
    """Check the arguments now, and not at the first level."""
    defaults = adapt.__kwdefaults__ or {}
    if unknown := sorted(options.keys() - defaults.keys()):
        raise InputError(f"no option {unknown[0]!r}; the options are {', '.join(defaults)}")
    if not isinstance(problem, Problem):
        raise InputError(f"expected a problem, such as Poisson, got {type(problem).__name__}")
    return _levels(problem, as_domain(domain), degree, Options(**defaults | options))


def _levels(
    problem: Problem, domain: Domain, degree: int, options: Options
) -> Generator[Step, None, AdaptiveRun]:
    progress = Progress(domain.comm, options.progress)
    if options.resume and any_rank(domain.comm, options.has_checkpoint()):
        step = resumed_step(problem, domain, degree, options)
    else:
        step = first_step(problem, domain, degree, options)
        _save(step, options)
    while True:
        progress.show(step.history)
        yield step
        outcome = options.reason_to_stop(step.history) or next_step(step, options)
        if not isinstance(outcome, Step):
            break
        step = outcome
        _save(step, options)
    run = AdaptiveRun(step.solution, step.history, outcome, options.explain(outcome, step.history))
    progress.show(run.history, run.message)
    if outcome == "precision" or (options.has_tolerance and not run.converged):
        warn(run.message)
    return run


def _save(step: Step, options: Options) -> None:
    if options.checkpoint is not None:
        write_checkpoint(options.checkpoint, step.solution, step.history)
