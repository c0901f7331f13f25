"""The output folder: checked before the solve, and filled with all results or none."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_fosls.common.parallel import on_root
from dolfinx_fosls.errors import FileError

MODEL, FIELDS, PICTURE, REPORT = "model.safetensors", "fields.vtu", "solution.png", "report.json"
SERIES, STEPS, ANIMATION = "fields.pvd", "fields_steps", "solution.gif"
# The report is the last to appear and the first to go, so it vouches for the others.
_RESULTS = (MODEL, FIELDS, SERIES, PICTURE, ANIMATION, REPORT)


class ResultFolder:
    """Collects results in a hidden folder, to move them into place at the end. Collective.

    Attributes:
        unfinished: Where a time series grows. It outlasts a failure, to be looked at and resumed.
    """

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path, self.unfinished = path, path / "unfinished"
        self._comm = comm
        self.staging = path / comm.bcast(f".partial-{uuid.uuid4().hex[:8]}")

    def refuse_existing(self) -> None:
        """Raise if the folder holds results already."""

        def check() -> None:
            if found := [name for name in _RESULTS if os.path.lexists(self.path / name)]:
                raise FileError(
                    f"{self.path} already holds {', '.join(found)}; "
                    "pass --overwrite, or another folder with -o"
                )

        on_root(self._comm, check)

    def check_room(self, size: int) -> None:
        """Raise unless `size` bytes of results can be written."""
        on_root(self._comm, lambda: check_room(self.path, _RESULTS, size))

    @contextmanager
    def staged(self, with_series: bool = False) -> Iterator[None]:
        """If the block succeeds, what it wrote to `staging` replaces the earlier results."""
        try:
            yield
            on_root(self._comm, lambda: self._publish(with_series))
        except FileError as error:
            raise FileError(str(error).replace(str(self.staging), str(self.path))) from error
        finally:
            # On every rank, since one that fails alone aborts the others.
            shutil.rmtree(self.staging, ignore_errors=True)

    def _publish(self, with_series: bool) -> None:
        with _writing_to(self.path):
            had_series = (self.path / SERIES).exists()
            for name in reversed(_RESULTS):
                (self.path / name).unlink(missing_ok=True)
            if (had_series or with_series) and (self.path / STEPS).exists():
                shutil.rmtree(self.path / STEPS)
            if with_series:
                for name in (STEPS, SERIES):
                    (self.unfinished / name).replace(self.path / name)
                with suppress(OSError):
                    self.unfinished.rmdir()
            for name in _RESULTS:
                if (self.staging / name).exists():
                    (self.staging / name).replace(self.path / name)


def check_room(folder: Path, names: Iterable[str], size: int) -> None:
    """Raise unless `size` bytes can be written. Really writing them also finds quotas."""
    with _writing_to(folder):
        created = [path for path in (folder, *folder.parents) if not path.exists()]
        try:
            if folder.is_file():
                raise NotADirectoryError(None, "it is a file")
            folder.mkdir(parents=True, exist_ok=True)
            for name in names:
                if (folder / name).is_dir():
                    raise IsADirectoryError(None, f"{name} is a folder")
            with tempfile.TemporaryFile(dir=folder) as file:
                for done in range(0, size, 2**20):
                    file.write(os.urandom(min(size - done, 2**20)))  # which cannot be compressed
        finally:
            for path in created:
                with suppress(OSError):
                    path.rmdir()


@contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(f"cannot write to {folder}: {error.strerror}") from error
