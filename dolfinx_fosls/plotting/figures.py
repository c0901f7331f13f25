"""The overview picture of a solution."""

import math
from collections.abc import Callable, Mapping, Sequence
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
from dolfinx_fosls.plotting.painter import Painter, Samples
from dolfinx_fosls.plotting.panels import Panel, choose_panels, equation
from dolfinx_fosls.plotting.sampling import Array, evaluate, owned_corners
from dolfinx_fosls.plotting.sections import Plane, section


def plot_solution(
    solution: Any,
    path: PathLike | None = None,
    *,
    fields: Sequence[str] | None = None,
    plane: Plane = None,
    title: str | None = None,
    styles: Mapping[str, str] | None = None,
    magnify: float | None = None,
    view: tuple[float, float] | None = None,
) -> Figure | None:
    """Draw a solution's fields, its mesh and its error indicators side by side.

    In 3D each is shown twice: on the body's surface in perspective, and on a cut.

    Args:
        solution: A `Solution`.
        path: The picture to write (.png, .pdf, .svg). Without it, the figure belongs to
            pyplot, so that `matplotlib.pyplot.show()` or a notebook displays it.
        fields: The names of the fields to draw; by default all, derived ones too, but without
            "sigma" if there is "von_mises" or "H".
        plane: In 3D, where to cut: an axis (0, 1 or 2; through the middle) or
            `(axis, position)`. By default across the thinnest direction, and in space-time at
            the middle time.
        title: Replaces the line that gives the problem, the unknowns and the error.
        styles: How to draw fields, by name: "arrows", "streamlines" or "deformed" for a vector,
            "complex" for a real and an imaginary part, or "colours" alone. The built-in PDEs
            have their defaults.
        magnify: The factor on the displacement in a deformed shape; by default one that makes
            it plain to see.
        view: In 3D, from where to look: the azimuth from the x-axis and the elevation above the
            xy-plane, in degrees.

    Returns:
        The figure on rank 0, None elsewhere.
    """
    mesh, panels = solution.domain.mesh, choose_panels(solution, fields, styles)
    check_numbers("magnify", magnify, (), "a number")
    check_numbers("view", view, (2,), "(azimuth, elevation) in degrees")
    labels = "rz" if getattr(equation(solution), "axisymmetric", False) else "xyz"
    if getattr(solution.problem, "space_time", False):
        labels, plane = "txy", 0 if plane is None and mesh.topology.dim == 3 else plane
    samples = Samples(mesh, section(mesh, plane, _motion(panels)), panels)
    title = headline(solution) if title is None else title
    return overview(mesh.comm, lambda: Painter(samples, panels, labels, magnify, view), title, path)


def overview(
    comm: MPI.Comm, make_painter: Callable[[], Painter], title: str, path: PathLike | None
) -> Figure | None:
    """All of a painter's panels side by side, on rank 0 and in the file `path`."""

    def draw() -> Figure:
        painter = make_painter()
        figure, places = layout(len(painter.panels), painter.aspects, path is None)
        figure.suptitle(title)
        for index, axes in enumerate(places):
            painter.paint(index, axes)
        return figure

    figure = on_root(comm, draw, "drawing")
    if path is not None:
        save_figure(figure, path, comm)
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


def check_numbers(name: str, value: Any, shape: tuple[int, ...], meaning: str) -> None:
    """Refuse an argument that is neither None nor finite numbers of this shape."""
    numbers = np.asarray(value)
    if value is not None and not (
        numbers.shape == shape and numbers.dtype.kind in "iuf" and np.isfinite(numbers).all()
    ):
        raise InputError(f"{name} must be {meaning}, not {value!r}")


def headline(solution: Any) -> str:
    """The problem, the unknowns and the error figures of a solution or a run."""
    line = (
        f"{type(solution.problem).__name__}: {solution.num_dofs:,} unknowns, "
        f"estimate {solution.estimate:.3g}"
    )
    if solution.relative_error is not None:
        line += f", error {percentage(solution.relative_error)}"
    return line


def _motion(panels: list[Panel]) -> Array | None:
    """The size of each component of the first displacement or flow in 3D. Collective."""
    for panel in panels:
        if panel.function is not None and panel.style in ("deformed", "streamlines"):
            mesh = panel.function.function_space.mesh
            if mesh.topology.dim == 3:
                corners = owned_corners(mesh)
                centres, cells = corners.mean(axis=1, keepdims=True), np.arange(len(corners))
                volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
                squares = volumes @ evaluate(panel.function, centres, cells)[:, 0] ** 2
                return np.sqrt(np.sum(mesh.comm.allgather(squares), axis=0))
    return None


def layout(count: int, aspects: list[float], interactive: bool) -> tuple[Figure, list[list[Axes]]]:
    """A figure for `count` panels, each with axes of these aspects side by side."""
    widths = np.array([min(3.2 * a**0.5, 8.0) if a > 1 else 3.2 * a**0.75 for a in aspects])
    height = max(widths / aspects)
    panel = np.array([sum(widths + 0.4) + 1.4, height + 0.9])  # inches, with labels and colour bar

    def misfit(columns: int) -> float:
        rows = math.ceil(count / columns)
        gaps = rows * columns - count
        return abs(math.log(columns * panel[0] / (rows * panel[1]) / 1.4)) + 0.3 * gaps

    columns = min(range(1, count + 1), key=misfit)
    rows = math.ceil(count / columns)
    size = (columns * panel[0], rows * panel[1] + 0.3)
    if interactive:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(figsize=size, layout="constrained")
    each = len(aspects)
    grid = figure.add_gridspec(rows, columns * each, width_ratios=np.tile(widths, columns))
    return figure, [
        [figure.add_subplot(grid[each * index + part]) for part in range(each)]
        for index in range(count)
    ]
