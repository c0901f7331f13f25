"""`march`: its arguments, and the loops over slabs and over meshes."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_fosls.adaptivity.progress import slab_bar
from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.common.parallel import any_rank, collective_errors
from dolfinx_fosls.common.text import percentage
from dolfinx_fosls.errors import InputError, UnsupportedError, warn
from dolfinx_fosls.marching.accuracy import LimitError, improved
from dolfinx_fosls.marching.algebra.solver import METHODS
from dolfinx_fosls.marching.checkpoint import read_record, write_record
from dolfinx_fosls.marching.equations.base import Equation
from dolfinx_fosls.marching.equations.heat import Heat
from dolfinx_fosls.marching.equations.waves import Waves
from dolfinx_fosls.marching.record import Record
from dolfinx_fosls.marching.run import Run, Slab
from dolfinx_fosls.marching.stepper import Stepper
from dolfinx_fosls.mesh import Domain, as_domain
from dolfinx_fosls.mesh.groups import is_integer
from dolfinx_fosls.mesh.stock import time_axis
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.problems.data.context import positive_number
from dolfinx_fosls.problems.problem import checked_problem
from dolfinx_fosls.problems.registry import Parabolic, Wave

_MAX_DOFS = 2_000_000
_MOST_RUNS = 60
# Checkpoints are spaced so that writing them takes about this share of the time.
_WRITING = 0.05


def march(
    problem: Problem,
    domain: Any,
    *,
    T: float,
    degree: int = 1,
    steps: int | ArrayLike | None = None,
    accuracy: float | None = None,
    solver: str = "auto",
    keep: int = 1,
    on_slab: Callable[[Slab], object] | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    max_dofs: int | None = None,
) -> Run:
    """Solve a `Parabolic` or `Wave` problem from time 0 to T, slab by slab. Collective.

    Args:
        problem: Its data and markers are functions of (t, x), so space starts at x[1].
        domain: The mesh of space alone, in 2D or 3D.
        T: The final time.
        degree: Of the polynomials in space and in time.
        steps: How many equal ones, or all times from 0 to T. With `accuracy`, those to start from.
        accuracy: Repeat the run with shorter steps and finer cells where they are needed, until
            `relative_error` is at most this.
        solver: "direct" factors a slab's matrix, "blocks" iterates with factors of its diagonal
            blocks, and "iterative" with multigrid. "auto" takes the fastest that fits in memory.
        keep: Keep one slab in so many, and the last. With 0, only the last.
        on_slab: Called with each `Slab` once it is solved, kept or not. When `accuracy` repeats
            the run, their numbers start again at 0.
        progress: Show a bar on standard error; by default only for a long run on a terminal.
        checkpoint: A file that holds the run so far, and is replaced from time to time.
        resume: Go on from that file if it exists. The problem must be the same.
        max_dofs: With `accuracy`, the most unknowns of one slab; by default 2 million.

    Warns:
        FoslsWarning: The accuracy was not reached, or the quadrature misses much of the data.
    """
    kinds = {Parabolic: Heat, Wave: Waves}
    kind = next((kinds[pde] for pde in kinds if isinstance(checked_problem(problem), pde)), None)
    if kind is None:
        raise UnsupportedError(
            f"march takes a Parabolic or a Wave problem, got {type(problem).__name__}; use solve"
        )
    domain, T = as_domain(domain), positive_number(T, "T")
    _check_integer(degree, "degree", 1)
    _check_integer(keep, "keep", 0)
    _check_integer(max_dofs := _MAX_DOFS if max_dofs is None else max_dofs, "max_dofs", 1)
    _check_choices(domain, steps, accuracy, solver, on_slab)
    if resume and checkpoint is None:
        raise InputError("resume=True needs the file to go on from, as checkpoint=")
    times = None if steps is None else _times(steps, T)
    loop = _Loop(solver, int(keep), on_slab, progress, checkpoint)

    def state_on(mesh: Domain) -> Equation:
        start = time.perf_counter()
        equation = kind(problem, mesh, int(degree), T)
        loop.timings["discretize"] += time.perf_counter() - start
        return equation

    if checkpoint is not None and resume and domain.comm.bcast(Path(checkpoint).exists()):
        record = read_record(checkpoint, domain, type(problem).__name__, degree, state_on)
        _adopt(record, None if accuracy else times, T, domain, checkpoint)
    else:
        equation = state_on(domain)
        record = Record.empty(
            equation, time_axis(T, equation.first_steps()) if times is None else times
        )
    for runs in range(1, _MOST_RUNS + 1):
        loop.finish(record)
        error = (errors := record.errors()).total
        if accuracy is None or error <= accuracy:
            break
        try:
            if runs == _MOST_RUNS:
                raise LimitError(f"the run was repeated {runs} times")
            domain, times = improved(record, errors, accuracy, max_dofs)
        except LimitError as limit:
            warn(f"the error is {percentage(error)}, not {percentage(accuracy)}: {limit}")
            break
        is_same = domain is record.equation.domain
        record = Record.empty(record.equation if is_same else state_on(domain), times)
    if errors.unresolved:
        warn(
            f"{' and '.join(errors.unresolved)} has features that the mesh or the steps do not "
            f"resolve, so the solution may be off by {percentage(error)}; refine, or use accuracy="
        )
    return record.run(errors, loop.method, loop.timings, accuracy is None or error <= accuracy)


@dataclass
class _Loop:
    """The loop over the slabs of one mesh, with what it tells and writes."""

    solver: str
    keep: int
    on_slab: Callable[[Slab], object] | None
    progress: bool | None
    checkpoint: PathLike | None
    method: str | None = None
    timings: dict[str, float] = field(default_factory=lambda: {"discretize": 0.0})
    _next_writing: float = 0.0

    def finish(self, record: Record) -> None:
        domain, count = record.equation.domain, len(record.times) - 1
        bar = slab_bar(domain.comm, self.progress, len(record.rows), count, domain.num_cells)
        with bar as tick, closing(Stepper(record, self.solver, self.keep, self.timings)) as stepper:
            for index in range(len(record.rows), count):
                stepper.advance()
                self.method = stepper.method
                if self.on_slab:
                    with collective_errors(domain.comm, "on_slab"):
                        self.on_slab(record.slab(index))
                self._save(record, surely=index == count - 1)
                tick()

    def _save(self, record: Record, surely: bool) -> None:
        start, comm = time.perf_counter(), record.equation.comm
        if self.checkpoint is not None and any_rank(comm, surely or start >= self._next_writing):
            write_record(self.checkpoint, record)
            self._next_writing = start + (time.perf_counter() - start) / _WRITING


def _check_integer(value: Any, name: str, least: int) -> None:
    if not is_integer(value) or value < least:
        raise InputError(f"{name} must be an integer of at least {least}, got {value!r}")


def _check_choices(domain: Domain, steps: Any, accuracy: Any, solver: Any, on_slab: Any) -> None:
    if domain.has_facet_group("initial") and domain.has_facet_group("final"):
        raise InputError(
            "march takes a mesh of space alone, but this one has the facets 'initial' and 'final' "
            "of a space-time mesh; use solve on it"
        )
    if steps is None and accuracy is None:
        raise InputError("march needs steps=, such as 100, or accuracy=, such as 0.01")
    if accuracy is not None and positive_number(accuracy, "accuracy") >= 1:
        raise InputError(f"accuracy must be below 1, such as 0.01 for 1%; got {accuracy!r}")
    if solver not in ("auto", *METHODS):
        raise InputError(f"solver must be one of {('auto', *METHODS)}, got {solver!r}")
    if on_slab is not None and not callable(on_slab):
        raise InputError(f"on_slab must be a callable of a Slab, got {on_slab!r}")


def _times(steps: Any, T: float) -> np.ndarray:
    if not isinstance(steps, list | tuple | np.ndarray):
        return time_axis(T, steps)
    try:
        times = np.array(steps, dtype=float)
    except (TypeError, ValueError):
        times = np.zeros(0)
    rises = times.ndim == 1 and len(times) > 1 and (np.diff(times) > 0).all()
    if not rises or times[0] != 0 or not abs(times[-1] - T) <= 1e-9 * T:
        raise InputError(f"steps must be a count, or times that rise from 0 to T = {T:g}")
    times[-1] = T
    return times


def _adopt(record: Record, times: np.ndarray | None, T: float, domain: Domain, path: Any) -> None:
    """Let a stored run go on with the steps that are asked for, if it has kept to them so far."""
    done = record.times[: len(record.rows) + 1]
    if times is None:
        if record.times[-1] != T:
            raise InputError(f"{path} holds a run to T = {record.times[-1]:g}, not to {T:g}")
        return
    if record.equation.domain.num_cells != domain.num_cells:
        raise InputError(f"{path} holds a run on a refined mesh; resume it with accuracy=")
    if len(times) < len(done) or not np.allclose(times[: len(done)], done, 1e-12, 0):
        raise InputError(
            f"{path} has reached t = {done[-1]:g} in {len(done) - 1} steps, which are not the "
            "first of those that are asked for"
        )
    record.times = times
