"""The numbers that an adaptive run leaves behind."""

import csv
from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.common.files import PathLike, atomic_path
from dolfinx_fosls.common.imports import require
from dolfinx_fosls.common.text import percentage
from dolfinx_fosls.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Level:
    """One level of an adaptive run. Times are the slowest rank's, in seconds.

    Attributes:
        level: 0 for the initial mesh.
        num_dofs: The number of unknowns.
        num_cells: The number of cells.
        estimate: The root of the least-squares functional.
        iterations: Of the Krylov method; 0 for a direct solve.
        solver: "direct" or "iterative".
        network_size: The size of `to_torch(solution)`.
        refine_time: Marking the previous level and building this mesh.
        solve_time: Prolonging, solving and estimating.
        relative_error: As in `Solution`; None also for the levels of an old checkpoint.
    """

    level: int
    num_dofs: int
    num_cells: int
    estimate: float
    iterations: int
    solver: str
    network_size: int
    refine_time: float
    solve_time: float
    relative_error: float | None = None


_SIZES = {"num_dofs": "unknowns", "num_cells": "cells", "network_size": "network size"}
_ERRORS = {"estimate": r"$\|F - LU\|$", "relative_error": "relative error"}


class History(tuple[Level, ...]):
    """A tuple of `Level`s. It is the same on every rank, and no method communicates."""

    def __new__(cls, levels: Iterable[Level] = ()) -> "History":
        return super().__new__(cls, levels)

    def column(self, name: str) -> np.ndarray:
        """One attribute of all levels, such as "estimate"."""
        if name not in (names := [field.name for field in fields(Level)]):
            raise InputError(f"no column {name!r}; the history has {', '.join(names)}")
        return np.array([getattr(level, name) for level in self])

    def rate(self, against: str = "num_dofs", *, of: str = "estimate") -> float:
        """The s in error ~ N^(-s), fitted to the last decade of N; NaN without two levels.

        Args:
            against: What N is: "num_dofs", "num_cells" or "network_size".
            of: What the error is: "estimate" or "relative_error".
        """
        sizes, errors = self._curve(against, of)
        if len(set(sizes)) < 2:
            return float("nan")
        first = max(int(np.searchsorted(sizes, sizes[-1] / 10, side="right")) - 1, 0)
        return float(-np.polyfit(np.log(sizes[first:]), np.log(errors[first:]), 1)[0])

    def to_csv(self, path: PathLike) -> None:
        """Write a header with the attributes of `Level`, and one row per level."""
        with atomic_path(path) as temporary, temporary.open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(field.name for field in fields(Level))
            writer.writerows(map(astuple, self))

    def plot(
        self,
        path: PathLike | None = None,
        *,
        against: str = "num_dofs",
        axes: "Axes | None" = None,
        label: str | None = None,
        of: str = "estimate",
    ) -> "Figure":
        """Draw the error on logarithmic axes, with the fitted rate in the legend.

        Args:
            path: Where to save the picture, if anywhere.
            against: "num_dofs", "num_cells" or "network_size".
            axes: Where to draw; by default in a new figure.
            label: The curve's name; by default that of `of`.
            of: "estimate" or "relative_error".
        """
        plotting = require("dolfinx_fosls.plotting", "plotting")
        sizes, errors = self._curve(against, of)
        label = of.replace("_", " ") if label is None else label
        if axes is None:
            figure_class = require("matplotlib.figure", "plotting").Figure
            axes = figure_class(figsize=(5, 3.8), layout="constrained").add_subplot()
        if np.isfinite(rate := self.rate(against, of=of)):
            label = f"{label} $\\sim N^{{{-rate:.2f}}}$"
        axes.loglog(sizes, errors, "o-", markersize=4, label=label)
        axes.set(xlabel=f"{_SIZES[against]} $N$", ylabel=_ERRORS[of])
        axes.grid(alpha=0.3)
        axes.legend()
        figure = axes.get_figure(root=True)
        assert figure is not None
        if path is not None:
            plotting.save_figure(figure, path, MPI.COMM_SELF)
        return figure

    def _curve(self, against: str, of: str) -> tuple[np.ndarray, np.ndarray]:
        if against not in _SIZES:
            raise InputError(f"against must be one of {', '.join(_SIZES)}, got {against!r}")
        if of not in _ERRORS:
            raise InputError(f"of must be one of {', '.join(_ERRORS)}, got {of!r}")
        errors = self.column(of).astype(float)  # None becomes NaN
        if len(self) and np.isnan(errors).all():
            raise InputError(f"no level has a {of}: a System and an old checkpoint have none")
        known = (errors > 0) & np.isfinite(errors)
        return self.column(against)[known], errors[known]

    def __str__(self) -> str:
        return "\n".join([TABLE_HEADER, *map(table_row, self)])


TABLE_HEADER = "level      cells   unknowns   estimate    error  iterations  network size  seconds"


def table_row(level: Level) -> str:
    """A line under `TABLE_HEADER`."""
    error = "" if level.relative_error is None else percentage(level.relative_error)
    return (
        f"{level.level:5} {level.num_cells:10} {level.num_dofs:10} {level.estimate:10.3e} "
        f"{error:>8} {level.iterations:11} {level.network_size:13} "
        f"{level.refine_time + level.solve_time:8.2f}"
    )
