"""Ending a command on all ranks with one line, whichever of them met the trouble."""

import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

from dolfinx_fosls.common import runtime
from dolfinx_fosls.common.imports import require
from dolfinx_fosls.errors import FoslsError, FoslsWarning

_PATIENCE = 3.0  # seconds that a failed rank waits for the others to fail too
_LAST_RESORT = 15  # seconds after Ctrl-C at which the system ends a rank that is stuck


def run_alone(command: Callable[[], int]) -> int:
    """The exit status of a command, with errors and warnings printed as one line each."""
    try:
        with warnings.catch_warnings():
            _show_warnings(True)
            return command()
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (Exception, KeyboardInterrupt) as error:
        return _report(error)


def run_together(command: Callable[[], int]) -> int:
    """The exit status of a command that all MPI ranks run."""
    runtime.refuse_launcher_before_mpi_starts()
    comm = require("mpi4py.MPI", "this command").COMM_WORLD
    failed = comm.Dup()  # Its barrier cannot be mistaken for one of the command's.
    earlier_handler = signal.getsignal(signal.SIGINT)
    try:
        if comm.size > 1:
            signal.signal(signal.SIGINT, _interrupt)
        _show_warnings(comm.rank == 0)
        status = command()
    except (Exception, KeyboardInterrupt, _Interrupt) as error:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        if _is_interrupt(error):
            signal.alarm(0)
        everyone, deadline = failed.Ibarrier(), time.monotonic() + _PATIENCE
        while not (together := everyone.Test()) and time.monotonic() < deadline:
            time.sleep(0.01)
        status = _report(error) if comm.rank == 0 or not together else _status(error)
        if not together:  # The others wait for this rank, or are deep in a solver.
            runtime.abort(status)
    finally:
        signal.signal(signal.SIGINT, earlier_handler)
    failed.Free()
    return status


class _Interrupt(BaseException):
    """Ctrl-C on several ranks. It finds each at another place, so unlike a KeyboardInterrupt
    it must not be passed on through `collective_errors`.
    """


def _interrupt(*details: object) -> None:
    signal.alarm(_LAST_RESORT)
    raise _Interrupt


def _status(error: BaseException) -> int:
    return 130 if _is_interrupt(error) else 1


def _is_interrupt(error: BaseException | None) -> bool:
    """PETSc and the import system wrap an interrupt in exceptions of their own."""
    return error is not None and (
        isinstance(error, KeyboardInterrupt | _Interrupt)
        or _is_interrupt(error.__cause__ or error.__context__)
    )


def _report(error: BaseException) -> int:
    if os.environ.get("FOSLS_TRACEBACK"):
        traceback.print_exception(error)
    if _is_interrupt(error):
        cause = "interrupted"
    elif isinstance(error, MemoryError):
        cause = f"out of memory; use fewer unknowns ({error})".removesuffix(" ()")
    elif isinstance(error, FoslsError | OSError):
        cause = str(error)
    else:
        cause = f"unexpected {type(error).__name__}: {error} (FOSLS_TRACEBACK=1 shows where)"
    print_line("error", cause)
    return _status(error)


def print_line(kind: str, message: object) -> None:
    """Write one line to standard error, in one piece."""
    sys.stderr.write(f"fosls: {kind}: {' '.join(str(message).split())}\n")
    sys.stderr.flush()


def _show_warnings(speak: bool) -> None:
    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if speak:
            print_line("warning", message)

    warnings.simplefilter("default", FoslsWarning)
    warnings.showwarning = show
