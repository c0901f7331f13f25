"""Collective error handling: what fails on one rank is raised on all, so that none hangs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from dolfinx_fosls import errors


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
