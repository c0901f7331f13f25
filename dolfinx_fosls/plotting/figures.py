"""The overview picture of a solution."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dolfinx_fosls.common.files import PathLike, atomic_path
from dolfinx_fosls.common.parallel import on_root
from dolfinx_fosls.common.text import percentage
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.plotting.drawing import MAX_ASPECT, draw_function, draw_mesh
from dolfinx_fosls.plotting.sections import Plane, Section, section


def plot_solution(
    solution: Any,
    path: PathLike | None = None,
    *,
    fields: Sequence[str] | None = None,
    plane: Plane = None,
    title: str | None = None,
) -> Figure | None:
    """Draw a solution's fields, its mesh and its error indicators side by side.

    Args:
        solution: A `Solution`.
        path: The picture to write (.png, .pdf, .svg). Without it, the figure belongs to
            pyplot, so that `matplotlib.pyplot.show()` or a notebook displays it.
        fields: The names of the fields to draw; by default all, derived ones too.
        plane: In 3D, where to cut: an axis (0, 1 or 2; through the middle) or
            `(axis, position)`. By default across the thinnest direction, and in space-time at
            the middle time.
        title: Replaces the line that gives the problem, the unknowns and the error.

    Returns:
        The figure on rank 0, None elsewhere.
    """
    fields = [*solution.fields, *solution.derived] if fields is None else fields
    names = [fields] if isinstance(fields, str) else fields
    functions = [solution[name] for name in names]
    mesh = solution.domain.mesh
    space_time = getattr(solution.problem, "space_time", False)
    labels = "txy" if space_time else "xyz"
    cut = section(mesh, 0 if plane is None and space_time and mesh.topology.dim == 3 else plane)
    if title is None:
        title = (
            f"{type(solution.problem).__name__}: {solution.num_dofs:,} unknowns, "
            f"estimate {solution.estimate:.3g}"
        )
        if solution.relative_error is not None:
            title += f", error {percentage(solution.relative_error)}"
        if cut.plane:
            title += f", cut at {labels[cut.plane[0]]} = {cut.plane[1]:.4g}"
    titles = [
        name if math.prod(function.ufl_shape) == 1 else f"|{name}|"
        for name, function in zip(names, functions, strict=True)
    ]
    titles += ["mesh", "error indicators"]
    layout = on_root(mesh.comm, lambda: _layout(titles, title, cut, labels, path is None))
    figure = layout[0] if layout else None
    panels: Sequence[Axes | None] = layout[1] if layout else [None] * len(titles)
    for function, axes in zip(functions, panels, strict=False):
        draw_function(function, axes, plane=cut.plane)
    draw_mesh(mesh, panels[-2], plane=cut.plane)
    shares = solution.indicators if solution.error_indicators is None else solution.error_indicators
    draw_function(shares, panels[-1], plane=cut.plane, log=True)
    if path is not None:
        save_figure(figure, path, mesh.comm)
    return figure


def save_figure(figure: Figure | None, path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Write rank 0's figure, whole or not at all; a failure is raised on every rank."""

    def save() -> None:
        assert figure is not None, "rank 0 needs a figure"
        if Path(path).suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise InputError(f"cannot tell the picture format of {path}; use .png, .pdf or .svg")
        with atomic_path(path) as temporary:
            figure.savefig(temporary, dpi=130, bbox_inches="tight")

    on_root(comm, save)


def _layout(
    titles: list[str], title: str, cut: Section, labels: str, interactive: bool
) -> tuple[Figure, list[Axes]]:
    aspect = float(np.clip(cut.extent[0] / cut.extent[1], 1 / MAX_ASPECT, MAX_ASPECT))
    width = min(3.2 * aspect**0.5, 8.0) if aspect > 1 else 3.2 * aspect**0.75
    panel = np.array([width + 1.8, width / aspect + 0.9])  # inches, with labels and colour bar

    def misfit(columns: int) -> float:
        rows = math.ceil(len(titles) / columns)
        gaps = rows * columns - len(titles)
        return abs(math.log(columns * panel[0] / (rows * panel[1]) / 1.4)) + 0.3 * gaps

    columns = min(range(1, len(titles) + 1), key=misfit)
    rows = math.ceil(len(titles) / columns)
    size = (columns * panel[0], rows * panel[1] + 0.3)
    if interactive:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title)
    x, y = (labels[axis] for axis in cut.axes)
    return figure, [
        figure.add_subplot(rows, columns, index, title=text, xlabel=x, ylabel=y)
        for index, text in enumerate(titles, 1)
    ]
