"""A run's fields over time, as a series of VTU files that ParaView plays."""

import math
from numbers import Real
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_fosls.common.files import PathLike, atomic_path
from dolfinx_fosls.common.parallel import on_root
from dolfinx_fosls.errors import FileError, InputError
from dolfinx_fosls.plotting.paraview import write_fields
from dolfinx_fosls.plotting.sampling import Array

# By how much rounding may have moved a time across the end of a slab, as a share of that.
_ROUNDING = 1e-13


class TimeSeries:
    """Writes a run's fields while it marches: `march(..., on_slab=TimeSeries("fields.pvd"))`.

    The file lists only complete steps, so it opens at any moment. A run that resumes goes on with
    the series that it finds, and one that starts or is repeated replaces it.

    Args:
        path: Ends in .pvd. The steps of "fields.pvd" go to the folder "fields_steps".
        times: When to write; by default at time 0 and at the end of each slab.

    Attributes:
        written: The times in the file.
    """

    def __init__(self, path: PathLike, times: ArrayLike | None = None) -> None:
        self._path, self._times = Path(path), None if times is None else checked_times(times)
        if self._path.suffix.lower() != ".pvd":
            raise InputError(
                f"a time series must end in .pvd, unlike {path}; "
                "plotting.write_fields(run.at(t), path) writes one moment as .vtu"
            )
        self.written: list[float] = []
        self._next_slab: int | None = None

    def __call__(self, slab: Any) -> None:
        """Add the times that lie in a `Slab`. Collective."""
        start = slab.start * (1 + _ROUNDING) if slab.index else -math.inf
        if slab.index != self._next_slab:
            self._keep_until(start, slab.domain.comm)
        self._next_slab = slab.index + 1
        times = np.array([0.0, slab.end]) if self._times is None else self._times
        for time in times[(start < times) & (times <= slab.end * (1 + _ROUNDING))]:
            self._add(slab.at(time))

    def write(self, run: Any) -> None:
        """Replace the series by that of a finished `Run`. Collective."""
        times = kept_times(run) if self._times is None else self._times
        if self._times is not None:
            for time in times:  # to refuse a time before anything is lost
                run.at(time)
        self._keep_until(-math.inf, run.domain.comm)
        for time in times:
            self._add(run.at(time))

    def _add(self, snapshot: Any) -> None:
        write_fields(snapshot, self._path.parent / self._step(len(self.written)))
        self.written.append(snapshot.time)
        on_root(snapshot.domain.comm, self._write_list)

    def _step(self, number: int) -> str:
        return f"{self._path.stem}_steps/{number:06}.vtu"

    def _keep_until(self, time: float, comm: Any) -> None:
        def shorten() -> list[float]:
            self.written = [] if time < 0 else [t for t in self._listed() if t <= time]
            self._write_list()
            number = len(self.written)
            try:
                while (file := self._path.parent / self._step(number)).exists():
                    file.unlink()
                    number += 1
            except OSError as error:
                raise FileError(f"cannot remove {file}: {error.strerror}") from error
            return self.written

        self.written = comm.bcast(on_root(comm, shorten))

    def _listed(self) -> list[float]:
        if not self._path.exists():
            return []
        try:
            steps = [step.attrib for step in ElementTree.parse(self._path).iter("DataSet")]
            if [step["file"] for step in steps] != list(map(self._step, range(len(steps)))):
                raise ValueError("it lists other files")
            return [float(step["timestep"]) for step in steps]
        except (OSError, ElementTree.ParseError, KeyError, ValueError) as error:
            raise FileError(f"cannot go on with the series {self._path}: {error}") from error

    def _write_list(self) -> None:
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        steps = ElementTree.SubElement(root, "Collection")
        for number, time in enumerate(self.written):
            ElementTree.SubElement(steps, "DataSet", timestep=repr(time), file=self._step(number))
        ElementTree.indent(root)
        with atomic_path(self._path) as temporary:
            ElementTree.ElementTree(root).write(temporary, "utf-8", xml_declaration=True)


def kept_times(run: Any) -> Array:
    """The ends of a run's kept slabs, after time 0 if the first slab is among them."""
    return np.array([0.0] * (run.slabs[0].index == 0) + [slab.end for slab in run.slabs])


def checked_times(times: ArrayLike) -> Array:
    """One or more times, ascending and distinct."""
    array = np.atleast_1d(np.asarray(times, dtype=object))
    numbers = all(isinstance(t, Real) and 0 <= float(t) < math.inf for t in array.tolist())
    if not numbers or not array.size:
        raise InputError(f"times must be a list of numbers from 0 on, not {times!r}")
    return np.unique(array.astype(float))
