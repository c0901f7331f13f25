"""Collective error handling: what fails on one rank is raised on all, so that none hangs."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from mpi4py import MPI

from dolfinx_fosls import errors

# More than a solve or a refinement takes between two checks.
_SPARE_COMMUNICATORS = 48


@contextmanager
def collective_errors(comm: MPI.Comm, doing: str | None = None) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block itself must not communicate.

    Args:
        comm: All its ranks enter the block.
        doing: Names the work, as in "evaluating f". With it, a foreign exception (from a
            user's callable, say) becomes an `InputError`; without it, a `FoslsError`.
    """
    caught: BaseException | None = None
    try:
        yield
    except (Exception, SystemExit, KeyboardInterrupt) as error:
        caught = error
    first = comm.allreduce(comm.size if caught is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    kind, message = comm.bcast(_describe(caught, doing) if comm.rank == first else None, first)
    if kind == "KeyboardInterrupt":
        raise KeyboardInterrupt from caught
    if type(caught).__name__ == kind and str(caught) == message:
        assert caught is not None
        raise caught
    raise getattr(errors, kind)(message) from caught


def _describe(error: BaseException | None, doing: str | None) -> tuple[str, str]:
    name = type(error).__name__
    if isinstance(error, KeyboardInterrupt) or getattr(errors, name, None) is type(error):
        return name, str(error)
    if doing is None:
        return "FoslsError", f"{name}: {error}"
    return "InputError", f"{doing} failed with {name}: {error}"


def on_root[T](comm: MPI.Comm, work: Callable[[], T], doing: str | None = None) -> T | None:
    """Run `work` on rank 0 and return its result there, None elsewhere; errors reach all ranks."""
    with collective_errors(comm, doing):
        result = work() if comm.rank == 0 else None
    return result


def any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` holds on at least one rank."""
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))


def require_communicators(comm: MPI.Comm) -> None:
    """Raise while a few communicators are left, since DOLFINx aborts when it gets none."""
    if _has_spare_communicators(comm):
        return
    gc.collect()
    if not _has_spare_communicators(comm):
        raise errors.FoslsError(
            "MPI is running out of communicators (MPICH has 2048), because too many meshes, "
            "function spaces or Solvers are alive; each solution keeps its mesh. Reuse one "
            "Domain, or keep numbers, arrays or networks in place of solutions on many meshes"
        )


def _has_spare_communicators(comm: MPI.Comm) -> bool:
    """MPI has no query for this, so take them and give them back."""
    taken: list[MPI.Comm] = []
    handler = comm.Get_errhandler()
    comm.Set_errhandler(MPI.ERRORS_RETURN)
    try:
        with suppress(MPI.Exception):
            while len(taken) < _SPARE_COMMUNICATORS:
                taken.append(comm.Dup())
        enough = len(taken) == _SPARE_COMMUNICATORS
    finally:
        for duplicate in taken:
            duplicate.Free()
        comm.Set_errhandler(handler)
        handler.Free()
    return not any_rank(comm, not enough)
