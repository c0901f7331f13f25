"""Solve, estimate, mark, refine."""

import math
import time
import warnings
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_fosls._files import PathLike
from dolfinx_fosls._network_size import network_size
from dolfinx_fosls._parallel import any_rank, collective_errors, on_root
from dolfinx_fosls.adaptivity._limits import fewest_dofs, too_small
from dolfinx_fosls.adaptivity._options import Options, Reason
from dolfinx_fosls.adaptivity._progress import Progress
from dolfinx_fosls.adaptivity.checkpoint import read_checkpoint, write_checkpoint
from dolfinx_fosls.adaptivity.history import History, Level
from dolfinx_fosls.adaptivity.marking import Doerfler, Marking, cell_values
from dolfinx_fosls.errors import FoslsWarning, InputError
from dolfinx_fosls.mesh import Domain, as_domain
from dolfinx_fosls.mesh._lineage import lineage_of
from dolfinx_fosls.mesh.refinement import bisected, descendant, owned_mask
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.solvers import Solution, solve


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
    at the limit of double precision, warns.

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
    levels = adapt_levels(**locals())
    while True:
        try:
            next(levels)
        except StopIteration as end:
            return end.value


def adapt_levels(
    problem: Problem, domain: Domain | dolfinx.mesh.Mesh, degree: int = 1, **options: Any
) -> Generator[Solution, None, AdaptiveRun]:
    """Like `adapt`, with the same options, but yield each level's Solution. Collective.

    Leave the loop on all ranks or on none. Keep what you need of a level and not the Solution
    itself: each holds MPI communicators, of which a process has about two thousand. The
    generator's return value is the `AdaptiveRun`.
    """
    defaults = adapt.__kwdefaults__ or {}
    if unknown := sorted(options.keys() - defaults.keys()):
        raise InputError(f"no option {unknown[0]!r}; the options are {', '.join(defaults)}")
    if not isinstance(problem, Problem):
        raise InputError(f"expected a problem, such as Poisson, got {type(problem).__name__}")
    return _levels(problem, as_domain(domain), degree, Options(**defaults | options))


def _levels(
    problem: Problem, domain: Domain, degree: int, options: Options
) -> Generator[Solution, None, AdaptiveRun]:
    progress = Progress(domain.comm, options.progress)
    if options.resume and domain.comm.bcast(on_root(domain.comm, options.has_checkpoint)):
        solution, history = _resumed(problem, domain, degree, options)
    else:
        _check_budget(problem, domain, degree, options, "the initial mesh")
        solution, history = _solve_level(problem, domain, degree, options, History())
    while True:
        progress.show(history)
        yield solution
        start = time.perf_counter()
        finer = options.reason_to_stop(history) or _mark_and_refine(solution, options)
        if isinstance(finer, str):
            break
        refine_time = time.perf_counter() - start
        solution, history = _solve_level(
            problem, finer, degree, options, history, solution.fields, refine_time
        )
    run = AdaptiveRun(solution, history, finer, options.explain(finer, history))
    progress.show(history, run.message)
    if finer == "precision" or (options.has_tolerance and not run.converged):
        warnings.warn(run.message, FoslsWarning, stacklevel=3)
    return run


def _solve_level(
    problem: Problem,
    domain: Domain,
    degree: int,
    options: Options,
    history: History,
    guess: Mapping[str, dolfinx.fem.Function] | None = None,
    refine_time: float = 0.0,
) -> tuple[Solution, History]:
    start = time.perf_counter()
    solution = solve(problem, domain, degree, initial_guess=guess, **options.for_solve)
    level = Level(
        level=len(history),
        num_dofs=int(solution.num_dofs),
        num_cells=domain.num_cells,
        estimate=solution.estimate,
        iterations=int(solution.iterations),
        solver=str(solution.solver),
        solve_time=domain.comm.allreduce(time.perf_counter() - start, MPI.MAX),
        refine_time=domain.comm.allreduce(refine_time, MPI.MAX),
        network_size=network_size(solution.fields),
    )
    history = History([*history, level])
    if options.checkpoint is not None:
        write_checkpoint(options.checkpoint, solution, history)
    return solution, history


def _mark_and_refine(solution: Solution, options: Options) -> Domain | Reason:
    """The next mesh, or why there is none."""
    domain, comm = solution.domain, solution.domain.comm
    with collective_errors(comm, "marking"):
        marked = np.flatnonzero(owned_mask(domain, options.marking(solution.indicators)))
    if not any_rank(comm, len(marked)):
        return "nothing_marked"

    # Cells at the limit stay as they are, until they hold most of what is marked.
    frozen = too_small(solution, marked, options.bisections)
    squares = (cell_values(solution.indicators)[marked] / solution.estimate) ** 2
    if comm.allreduce(squares[frozen].sum()) > comm.allreduce(squares[~frozen].sum()):
        return "precision"
    marked = marked[~frozen]
    if not any_rank(comm, len(marked)):
        return "precision"

    # The mesh that breaks the budget is the largest of all, so give up on it early if possible.
    budget = options.max_dofs or math.inf
    added = comm.allreduce(len(marked)) * (2**options.bisections - 1)
    if fewest_dofs(solution, domain.num_cells + added) > budget:
        return "max_dofs"
    patch = bisected(domain, marked, options.bisections)
    if fewest_dofs(solution, comm.allreduce(len(patch.cells))) > budget:
        return "max_dofs"
    finer = descendant(domain, patch)
    return finer if solution.problem.count_dofs(finer, solution.degree) <= budget else "max_dofs"


def _check_budget(
    problem: Problem, domain: Domain, degree: int, options: Options, which: str
) -> None:
    if options.max_dofs and (count := problem.count_dofs(domain, degree)) > options.max_dofs:
        raise InputError(f"{which} has {count} unknowns, more than max_dofs={options.max_dofs}")


def _resumed(
    problem: Problem, initial: Domain, degree: int, options: Options
) -> tuple[Solution, History]:
    """The checkpoint's level, solved again from its own solution to see that it is this run's."""
    assert options.checkpoint is not None
    saved = read_checkpoint(options.checkpoint, initial.comm)
    domain, last = saved.domain, saved.history[-1]

    def require(condition: bool, difference: str) -> None:
        if not condition:
            raise InputError(
                f"cannot resume from {Path(options.checkpoint or '')}: it is of a run with "
                f"{difference}; remove it, or pass resume=False to start again"
            )

    require(saved.degree == degree, f"degree {saved.degree}")
    require(
        lineage_of(domain.mesh).family == lineage_of(initial.mesh).family
        and saved.history[0].num_cells == initial.num_cells,
        "another initial mesh",
    )
    require(problem.count_dofs(domain, degree) == last.num_dofs, "other fields")
    _check_budget(problem, domain, degree, options, "the checkpoint")
    solution = solve(problem, domain, degree, initial_guess=saved.fields, **options.for_solve)
    require(
        math.isclose(solution.estimate, last.estimate, rel_tol=_SAME_ESTIMATE)
        or _same_fields(solution, saved.fields),
        f"other data (its estimate is {last.estimate:.4g}, and now {solution.estimate:.4g})",
    )
    return solution, History([*saved.history[:-1], replace(last, estimate=solution.estimate)])


# An iterative solve may go on from where it stopped, and so lower the estimate a little.
_SAME_ESTIMATE = 0.01


def _same_fields(solution: Solution, saved: Mapping[str, dolfinx.fem.Function]) -> bool:
    """For a solution that the space holds exactly, whose estimate is rounding alone."""
    new, old = (np.concatenate([f[name].x.array for name in saved]) for f in (solution, saved))
    comm = solution.domain.comm
    size = comm.allreduce(np.abs(old).max(initial=0), MPI.MAX)
    return not any_rank(comm, np.abs(new - old).max(initial=0) > 1e-9 * size)
