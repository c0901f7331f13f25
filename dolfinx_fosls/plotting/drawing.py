"""One mesh or one function on given axes."""

from typing import Any

import numpy as np
from dolfinx.fem import Function
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PathCollection, TriMesh
from matplotlib.colors import LogNorm, Normalize
from matplotlib.path import Path
from matplotlib.tri import Triangulation

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.plotting.sampling import Array, degree_of, evaluate, flatten, gather
from dolfinx_fosls.plotting.sections import Plane, Section, section

_TRIANGLES = 20_000  # Coarse meshes are subdivided to about this many, to look smooth.
_ARROWS = 18  # along the longer side
_DECADES = 6  # of a logarithmic colour scale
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
            width = float(np.clip(18 / np.sqrt(len(polygons)), 0.05, 0.6))
            artist = PathCollection(_outlines(polygons), facecolor="none", edgecolor="0.15")
            artist.set(linewidth=width, rasterized=len(polygons) > _TRIANGLES)
            artist.set(**style)
            _place(artist, axes, polygons, cut)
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
    triangles, cells = cut.triangles()
    steps = np.sqrt(_TRIANGLES / mesh.comm.allreduce(len(cells)))
    weights, pattern = _subdivision(1 if degree_of(function) == 0 else max(int(steps), 1))
    points = weights @ triangles
    values = gather(mesh.comm, flatten(evaluate(function, points, cells)))
    points = gather(mesh.comm, points[..., cut.axes])
    size = values.shape[2]
    if component is not None and component not in range(size):
        raise InputError(f"component must lie between 0 and {size - 1}, not {component!r}")
    artist = None
    with collective_errors(mesh.comm, "drawing"):
        if mesh.comm.rank == 0:
            assert axes is not None, "rank 0 needs axes"
            whole = component is None and size > 1
            colours = np.linalg.norm(values, axis=2) if whole else values[..., component or 0]
            offsets = len(weights) * np.arange(len(points))[:, None, None]
            x, y = points.reshape(-1, 2).T
            grid = Triangulation(x, y, (offsets + pattern).reshape(-1, 3))
            artist = TriMesh(grid, array=colours.ravel(), rasterized=True)
            artist.set(**_colour_scale(colours, log, style))
            _place(artist, axes, points, cut)
            if whole and size == mesh.geometry.dim:
                _arrows(axes, points, values[..., cut.axes], colours.max(), cut.extent)
            if colorbar:
                thickness = 0.04 * min(1.0, 1.2 * cut.extent[1] / cut.extent[0]) ** 0.5
                axes.figure.colorbar(artist, cax=axes.inset_axes((1.02, 0, thickness, 1)))
    return artist


def _subdivision(steps: int) -> tuple[Array, Array]:
    """The barycentric coordinates and the triangles of a lattice with `steps` an edge."""
    i, j = np.nonzero(np.add.outer(np.arange(steps + 1), np.arange(steps + 1)) <= steps)
    index = np.full((steps + 2, steps + 2), -1)
    index[i, j] = np.arange(len(i))
    upward = np.stack([index[i, j], index[i + 1, j], index[i, j + 1]], axis=1)
    downward = np.stack([index[i + 1, j], index[i + 1, j + 1], index[i, j + 1]], axis=1)
    pattern = np.concatenate([upward, downward])
    return np.stack([steps - i - j, i, j], axis=1) / steps, pattern[(pattern >= 0).all(axis=1)]


def _colour_scale(colours: Array, log: bool, style: dict[str, Any]) -> dict[str, Any]:
    """`style`, with a colour map and a norm in place of its limits."""
    low, high = float(colours.min()), float(colours.max())
    cmap, log = "viridis", log and high > 0
    if log:
        cmap, low = "magma", min(max(low, high * 10.0**-_DECADES), high / 10)
    elif min(-low, high) > 0.2 * max(-low, high):  # Both signs matter: centre on zero.
        cmap, low, high = "RdBu_r", -max(-low, high), max(-low, high)
    elif high - low < 1e-9 * abs(high):  # Do not paint rounding errors as structure.
        low, high = low - 0.1 * abs(high), high + 0.1 * abs(high)
    style = dict(style)
    limits = style.pop("vmin", low), style.pop("vmax", high)
    norm = LogNorm(*limits, clip=True) if log else Normalize(*limits)
    return {"cmap": cmap, "norm": norm, **style}


def _arrows(axes: Axes, points: Array, vectors: Array, longest: float, extent: Array) -> None:
    """In each square of a grid, an arrow at the sample that is nearest to its centre."""
    points, vectors = points.reshape(-1, 2), vectors.reshape(-1, 2)
    spacing = max(min(extent.max() / _ARROWS, extent.min() / 6), extent.max() / (3 * _ARROWS))
    square, within = np.divmod((points - points.min(axis=0)) / spacing, 1)
    distance = np.linalg.norm(within - 0.5, axis=1)
    order = np.argsort(distance)
    order = order[distance[order] < 0.35]
    chosen = order[np.unique(square[order] @ [1, 4 * _ARROWS], return_index=True)[1]]
    lengths = np.linalg.norm(vectors[chosen], axis=1)
    if len(chosen) and lengths.max() > 1e-9 * longest:
        # Cap the length, or a singularity would shrink all other arrows to nothing.
        cap = max(np.quantile(lengths, 0.9), 0.1 * lengths.max())
        arrows = 0.8 * spacing * vectors[chosen] / np.maximum(lengths, cap)[:, None]
        scaling: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
        width = 0.07 * spacing / extent[0]
        axes.quiver(*points[chosen].T, *arrows.T, color="w", pivot="mid", width=width, **scaling)


def _outlines(polygons: Array) -> list[Path]:
    """Many polygons a path, since matplotlib spends far longer on a path than on a line."""
    closed = np.concatenate([polygons, polygons[:, :1]], axis=1)
    codes = np.array([Path.MOVETO, *[Path.LINETO] * polygons.shape[1]])
    batches = np.array_split(closed, 1 + len(closed) // 1000)
    return [Path(batch.reshape(-1, 2), np.tile(codes, len(batch))) for batch in batches]


def _place(artist: Collection, axes: Axes, points: Array, cut: Section) -> None:
    # Matplotlib would measure the artist for limits and layout, one triangle at a time.
    artist.set_in_layout(False)
    axes.add_collection(artist, autolim=False)
    axes.update_datalim([points.min(axis=(0, 1)), points.max(axis=(0, 1))])
    axes.set_aspect("equal" if cut.extent.max() <= MAX_ASPECT * cut.extent.min() else "auto")
    axes.locator_params(nbins=5)
    axes.margins(0)
    axes.autoscale_view()
