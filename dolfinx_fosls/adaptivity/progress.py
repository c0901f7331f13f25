"""The table of levels that a run prints as it goes."""

import os
import stat
import sys
import time
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_fosls.adaptivity.history import TABLE_HEADER, History, table_row

_LONG_RUN = 2.0  # seconds
_LAUNCHERS = ("mpirun", "mpiexec", "hydra_pmi_proxy", "prterun", "orterun")


class Progress:
    """Prints on rank 0: always, never, or (None) once a run on a terminal has become long."""

    def __init__(self, comm: MPI.Comm, wanted: bool | None) -> None:
        self._enabled = comm.rank == 0 and (_on_terminal() if wanted is None else wanted)
        self._quiet_until = time.monotonic() + (_LONG_RUN if wanted is None else 0)
        self._shown = 0

    def show(self, history: History, ending: str | None = None) -> None:
        """Print the levels not yet shown, and then `ending`."""
        if not self._enabled or time.monotonic() < self._quiet_until:
            return
        lines = [TABLE_HEADER] if self._shown == 0 else []
        lines += [*map(table_row, history[self._shown :]), *([ending] if ending else [])]
        self._shown = len(history)
        with suppress(OSError):  # A closed pipe on this rank must not strand the others.
            print("\n".join(lines), file=sys.stderr, flush=True)


def _on_terminal() -> bool:
    """Whether stderr ends on a terminal, directly or through the pipe of a local launcher."""
    with suppress(OSError, ValueError, AttributeError, IndexError):
        if sys.stderr.isatty():
            return True
        mode = os.fstat(sys.stderr.fileno()).st_mode
        if stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode):
            launcher, process = None, Path(f"/proc/{os.getppid()}")
            while (process / "comm").read_text().startswith(_LAUNCHERS):
                parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
                launcher, process = process, Path(f"/proc/{parent}")
            if launcher is not None:
                return str((launcher / "fd/2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    return False
