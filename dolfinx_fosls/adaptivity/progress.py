"""What a run tells as it goes: a table of levels in the log, and a status line on a terminal."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpi4py import MPI

from tqdm import tqdm

from dolfinx_fosls.adaptivity.history import TABLE_HEADER, History, table_row
from dolfinx_fosls.solvers import Quantity

_LOG = logging.getLogger("dolfinx_fosls.adaptivity")
_LONG_RUN = 2.0  # seconds


class Progress:
    """Reports on rank 0, as `adapt`'s `progress` asks. Nothing here communicates."""

    def __init__(self, comm: MPI.Comm, wanted: bool | None) -> None:
        self._logs = comm.rank == 0 and (wanted is None or bool(wanted))
        self._prints = bool(wanted)
        self._rows = 0
        self._status: tqdm | None = None
        self._status_shown = False
        if self._logs and wanted is None and _on_terminal():
            self._status = tqdm(
                bar_format="{desc} [{elapsed}]",
                delay=_LONG_RUN,
                leave=False,
                mininterval=0,
                miniters=1,
            )

    @contextmanager
    def after_level(self, history: History, goal: Quantity | None = None) -> Iterator[None]:
        """Report the new levels. The status line keeps out of the way of the block's output."""
        if self._status is not None and self._status_shown:
            self._status.clear()
        if self._rows == 0:
            self._say(TABLE_HEADER)
        for level in history[self._rows :]:
            is_measured = goal and level is history[-1]
            self._say(table_row(level) + (f"   {goal}".replace("±", "+/-") if is_measured else ""))
        self._rows = len(history)
        yield
        if self._status is not None:
            last = history[-1]
            text = f"level {last.level}: {last.num_dofs:,} unknowns, estimate {last.estimate:.3e}"
            self._status.set_description_str(text, refresh=False)
            self._status_shown = bool(self._status.update())

    def close(self) -> None:
        """Remove the status line."""
        if self._status is not None:
            self._status.close()

    def conclude(self, message: str) -> None:
        """Say why the run ended, also in the place of a status line that was shown."""
        self._prints |= self._status_shown
        self._say(message)

    def _say(self, line: str) -> None:
        if self._logs:
            _LOG.info(line)
            if self._prints:
                with suppress(OSError):  # A closed pipe on this rank must not strand the others.
                    print(line, file=sys.stderr, flush=True)


@contextmanager
def slab_bar(
    comm: MPI.Comm, wanted: bool | None, done: int, count: int, cells: int
) -> Iterator[Callable[[], None]]:
    """A bar for `march` on rank 0. Call what it yields after each slab."""
    is_shown = comm.rank == 0 and (_on_terminal() if wanted is None else wanted)
    bar = None

    def tick() -> None:
        if bar is not None:
            with suppress(OSError):
                bar.update()

    if is_shown:
        with suppress(OSError):  # A closed pipe on this rank must not strand the others.
            style: Any = {} if wanted else {"delay": _LONG_RUN, "leave": False}
            bar = tqdm(desc=f"{cells:,} cells", total=count, initial=done, unit="slab", **style)
    try:
        yield tick
    finally:
        if bar is not None:
            with suppress(OSError):
                bar.close()


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (ValueError, AttributeError):  # The stream is closed, or there is none.
        return False
