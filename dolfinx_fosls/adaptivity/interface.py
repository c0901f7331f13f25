"""The two ways to run the adaptive loop: to its end, or level by level."""

from collections.abc import Generator, Mapping
from typing import Any

import dolfinx

from dolfinx_fosls.adaptivity.loop import AdaptiveRun, Loop
from dolfinx_fosls.adaptivity.marking import Doerfler, Marking
from dolfinx_fosls.adaptivity.options import Options
from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.solvers import Solution
from dolfinx_fosls.solvers.quantities.requests import Request


def adapt(
    problem: Problem,
    domain: Domain | dolfinx.mesh.Mesh,
    degree: int = 1,
    *,
    accuracy: float | None = None,
    goal: Request | None = None,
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
    cells per wavelength, only those of the last level are shown.

    Args:
        problem: A built-in PDE or a `System`.
        domain: The initial mesh. It is left as it is.
        degree: As for `solve`.
        accuracy: Stop once `relative_error` is at most this; 0.01 means 1%. Cells are then
            marked by `error_indicators`, and a stationary PDE is conservative by default.
        goal: A `Flux`, `Mean` or `PointValue` to refine for. `accuracy` is then its error bar over
            its value, and the run's `quantity` is the last measurement.
        tol: Stop once the estimate is at most this.
        rtol: Stop once the estimate is at most this times that of the initial mesh.
        max_dofs: Stop before a mesh with more unknowns; None for no limit.
        max_levels: Stop after so many solves.
        marking: `Doerfler`, `Maximum`, or any function from the indicators to local
            indices of cells.
        bisections: How often each marked cell is bisected. With 1 the meshes are a little leaner
            and the levels twice as many.
        solver: As for `solve`.
        petsc_options: As for `solve`.
        checkpoint: A file that each finished level replaces.
        resume: Continue from `checkpoint` if that file exists, on any number of ranks.
        progress: True prints one line per level to stderr on rank 0. By default, a long run on a
            terminal shows a status line. Unless it is False, the levels are also logged.

    Raises:
        InputError: The initial mesh exceeds `max_dofs`, or the checkpoint is of another problem.
    """
    options = Options(
        accuracy=accuracy,
        goal=goal,
        tol=tol,
        rtol=rtol,
        max_dofs=max_dofs,
        max_levels=max_levels,
        marking=marking,
        bisections=bisections,
        solver=solver,
        petsc_options=petsc_options,
        checkpoint=checkpoint,
        resume=resume,
        progress=progress,
    )
    loop = Loop(problem, domain, degree, options)
    for _ in loop:
        pass
    loop.step.show_warnings()
    return loop.conclude()


def adapt_levels(
    problem: Problem, domain: Domain | dolfinx.mesh.Mesh, degree: int = 1, **options: Any
) -> Generator[Solution, None, AdaptiveRun]:
    """Like `adapt`, with the same options, but yield each level's Solution. Collective.

    Leave the loop on all ranks or on none. Keep what you need of a level and not the Solution
    itself: each holds MPI communicators, of which a process has about two thousand. The
    generator's return value is the `AdaptiveRun`.
    """
    # Outside the generator, so that the arguments are checked now and not at the first level.
    loop = Loop(problem, domain, degree, Options.from_keywords(options))

    def solutions() -> Generator[Solution, None, AdaptiveRun]:
        for step in loop:
            step.show_warnings()
            yield step.solution
        return loop.conclude()

    return solutions()
