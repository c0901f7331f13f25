"""One mesh or one function on given axes."""

from typing import Any

import numpy as np
from dolfinx.fem import Function
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PathCollection, TriMesh
from matplotlib.path import Path
from matplotlib.tri import Triangulation

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.plotting.colours import add_colour_bar, colour_scale
from dolfinx_fosls.plotting.lattice import MANY_TRIANGLES, Lattice
from dolfinx_fosls.plotting.panels import colour_values
from dolfinx_fosls.plotting.sampling import Array, degree_of, gather
from dolfinx_fosls.plotting.sections import Plane, section
from dolfinx_fosls.plotting.vectors import draw_arrows

MAX_ASPECT = 12  # Thinner domains are stretched.


def draw_mesh(
    mesh: Any, axes: Axes | None, *, plane: Plane = None, **style: Any
) -> Collection | None:
    """Draw the cells' outlines.

    Args:
        mesh: A `Domain` or a DOLFINx mesh.
        axes: Where rank 0 draws; ignored on other ranks.
        plane: In 3D, where to cut: an axis (0, 1 or 2; through the middle) or
            `(axis, position)`. By default across the thinnest direction.
        **style: Properties of a matplotlib `Collection`, such as `edgecolor` and `linewidth`.

    Returns:
        The artist on rank 0, None elsewhere.
    """
    mesh = getattr(mesh, "mesh", mesh)
    cut = section(mesh, plane)
    polygons = gather(mesh.comm, cut.polygons[..., cut.axes])
    artist = None
    with collective_errors(mesh.comm, "drawing"):
        if mesh.comm.rank == 0:
            assert axes is not None, "rank 0 needs axes"
            artist = outline_polygons(axes, polygons, style)
            fit(axes, polygons)
    return artist


def draw_function(
    function: Function,
    axes: Axes | None,
    *,
    component: int | None = None,
    plane: Plane = None,
    log: bool = False,
    colorbar: bool = True,
    **style: Any,
) -> Collection | None:
    """Draw a function of any space in colour, with its jumps.

    A vector shows as its length with arrows, a matrix as its Frobenius norm.

    Args:
        function: A DOLFINx function.
        axes: Where rank 0 draws; ignored on other ranks.
        component: Draw only this entry of a vector or, counted row by row, of a matrix.
        plane: As for `draw_mesh`.
        log: Use a logarithmic colour scale, as suits indicators.
        colorbar: Add one beside the axes.
        **style: `vmin`, `vmax`, and properties of a matplotlib `Collection` such as `cmap`.

    Returns:
        The artist on rank 0, None elsewhere.
    """
    mesh = function.function_space.mesh
    cut = section(mesh, plane)
    lattice = Lattice(mesh, *cut.triangles(), fine=degree_of(function) > 0)
    points, values = lattice.points[:, cut.axes], lattice.values(function)
    size = values.shape[1]
    if component is not None and component not in range(size):
        raise InputError(f"component must lie between 0 and {size - 1}, not {component!r}")
    artist = None
    with collective_errors(mesh.comm, "drawing"):
        if mesh.comm.rank == 0:
            assert axes is not None, "rank 0 needs axes"
            shown = colour_values(values, component)
            scale = colour_scale(shown.min(), shown.max(), log, style)
            artist = fill_triangles(axes, points, lattice.triangles, shown, scale)
            aspect = fit(axes, points)
            if component is None and size == mesh.geometry.dim:
                draw_arrows(axes, points, values[:, cut.axes], shown.max(), aspect)
            if colorbar:
                add_colour_bar(axes, artist, aspect)
    return artist


def outline_polygons(axes: Axes, polygons: Array, style: dict[str, Any]) -> Collection:
    """Draw the edges of polygons (n, corners, 2)."""
    width = float(np.clip(18 / np.sqrt(len(polygons)), 0.05, 0.6))
    artist = PathCollection(_outlines(polygons), facecolor="none", edgecolor="0.15")
    artist.set(linewidth=width, rasterized=len(polygons) > MANY_TRIANGLES)
    artist.set(**style)
    _add(axes, artist)
    return artist


def fill_triangles(
    axes: Axes, points: Array, triangles: Array, values: Array, style: dict[str, Any]
) -> Collection:
    """Colour triangles by the values at their corners."""
    artist = TriMesh(
        Triangulation(points[:, 0], points[:, 1], triangles), array=values, rasterized=True
    )
    artist.set(**style)
    _add(axes, artist)
    return artist


def aspect_of(points: Array, limit: float) -> float:
    """Width over height, as points (..., 2) are drawn."""
    width, height = np.ptp(points.reshape(-1, 2), axis=0)
    return float(np.clip(width / height, 1 / limit, limit))


def fit(axes: Axes, points: Array, limit: float = MAX_ASPECT, margin: float = 0.0) -> float:
    """Make the axes show the points (..., 2) too, and return their aspect."""
    low, high = points.reshape(-1, 2).min(axis=0), points.reshape(-1, 2).max(axis=0)
    aspect, (width, height) = aspect_of(np.array([low, high]), limit), high - low
    axes.update_datalim([low, high])
    axes.set_aspect("equal" if aspect == width / height else width / height / aspect)
    axes.locator_params(axis="x", nbins=5 if aspect > 0.4 else 2)
    axes.locator_params(axis="y", nbins=5 if aspect < 4 else 3)
    if aspect < 0.2:
        axes.tick_params(axis="x", labelrotation=90)
    axes.margins(margin)
    axes.autoscale_view()
    return aspect


def _outlines(polygons: Array) -> list[Path]:
    """Many polygons a path, since matplotlib spends far longer on a path than on a line."""
    closed = np.concatenate([polygons, polygons[:, :1]], axis=1)
    codes = np.array([Path.MOVETO, *[Path.LINETO] * polygons.shape[1]])
    batches = np.array_split(closed, 1 + len(closed) // 1000)
    return [Path(batch.reshape(-1, 2), np.tile(codes, len(batch))) for batch in batches]


def _add(axes: Axes, artist: Collection) -> None:
    # Matplotlib would measure the artist for limits and layout, one triangle at a time.
    artist.set_in_layout(False)
    axes.add_collection(artist, autolim=False)
