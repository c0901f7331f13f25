"""Vector fields in a plane: as arrows, as streamlines, and as a displacement."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dolfinx_fosls.plotting.lattice import Lattice
from dolfinx_fosls.plotting.raster import rasterise
from dolfinx_fosls.plotting.sampling import Array

_ARROWS = 18  # along the longer side
_GRID = 400  # points along each side, for streamlines
_MOTION = 0.15  # the largest displacement that is drawn, as a share of the body's size
_STRAIN = 0.4  # the largest strain that is drawn, so that a thin body is not turned inside out


def draw_arrows(axes: Axes, points: Array, vectors: Array, longest: float, aspect: float) -> None:
    """In each square of a grid on the axes, an arrow at the sample nearest to its centre."""
    extent = np.array([aspect, 1])
    stretch = extent / np.ptp(points, axis=0)
    vectors, longest = vectors * stretch, longest * stretch.min()
    spacing = max(min(extent.max() / _ARROWS, extent.min() / 6), extent.max() / (3 * _ARROWS))
    square, within = np.divmod((points - points.min(axis=0)) * stretch / spacing, 1)
    distance = np.linalg.norm(within - 0.5, axis=1)
    order = np.argsort(distance)
    order = order[distance[order] < 0.35]
    chosen = order[np.unique(square[order] @ [1, 4 * _ARROWS], return_index=True)[1]]
    lengths = np.linalg.norm(vectors[chosen], axis=1)
    if len(chosen) and lengths.max() > 1e-9 * longest:
        # Cap the length, or a singularity would shrink all other arrows to nothing.
        cap = max(np.quantile(lengths, 0.9), 0.1 * lengths.max())
        arrows = 0.8 * spacing * vectors[chosen] / np.maximum(lengths, cap)[:, None]
        axes.quiver(
            *points[chosen].T,
            *(arrows / stretch).T,
            color="w",
            pivot="mid",
            width=0.07 * spacing / extent[0],
            angles="xy",
            scale_units="xy",
            scale=1,
        )


def draw_streamlines(
    axes: Axes, points: Array, triangles: Array, vectors: Array, longest: float, aspect: float
) -> None:
    """Lines along the vectors, which end at the boundary. `aspect` is that of the axes."""
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    raster = rasterise(((points - low) / extent * (_GRID - 1))[triangles], (_GRID, _GRID))
    field = raster.image(raster.interpolate(vectors[triangles])) / (longest or 1)
    # The direction of what is left of a vanishing field would mislead.
    field[~(np.linalg.norm(field, axis=2) > 1e-6)] = np.nan
    if np.isnan(field).all():
        return
    x, y = np.linspace(low, low + extent, _GRID).T
    limits = axes.dataLim.frozen()
    with np.errstate(invalid="ignore"):
        axes.streamplot(
            x,
            y,
            field[..., 0],
            field[..., 1],
            density=(0.9 * max(aspect**0.25, aspect), 0.9 * max(aspect**-0.25, 1 / aspect)),
            color="w",
            linewidth=0.6,
            arrowsize=0.7,
        )
    axes.dataLim.set(limits)  # The heads of the arrows count with a size in points.


def magnification(lattices: list[Lattice], displacements: list[Array]) -> float:
    """A round factor with which the displacement is plain to see."""
    limits = []
    size = max(np.ptp(lattice.points, axis=0).max() for lattice in lattices)
    for lattice, displacement in zip(lattices, displacements, strict=True):
        ends = lattice.triangles, np.roll(lattice.triangles, 1, axis=1)
        edges = (lattice.points[ends[0]] - lattice.points[ends[1]])[..., : displacement.shape[1]]
        stretch = abs((edges * (displacement[ends[0]] - displacement[ends[1]])).sum(axis=2))
        strains = stretch / np.maximum((edges**2).sum(axis=2), (1e-9 * size) ** 2)
        areas = lattice.areas()[lattice.triangles[:, 0]]
        strain = np.quantile(strains.max(axis=1), 0.98, weights=areas, method="inverted_cdf")
        limits += [np.linalg.norm(displacement, axis=1).max() / (_MOTION * size), strain / _STRAIN]
    if not 0 < max(limits) < math.inf:
        return 1.0
    power = 10.0 ** math.floor(-math.log10(max(limits)))
    return max((step for step in (2, 3, 5) if step * power * max(limits) <= 1), default=1) * power


def draw_outline(axes: Axes, corners: Array) -> None:
    """The boundary of polygons (n, corners, 2), which is the edges that have no twin."""
    starts = corners @ [1, 1j]
    edges = np.stack([starts, np.roll(starts, 1, axis=1)], axis=2).reshape(-1, 2)
    _, first, counts = np.unique(edges.sum(axis=1), return_index=True, return_counts=True)
    outer = edges[first[counts % 2 == 1]]
    segments = np.stack([outer.real, outer.imag], axis=2)
    axes.add_collection(LineCollection(list(segments), color="0.55", linewidth=0.8))
