"""A body's surface in perspective, as an image. Nothing here communicates."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.transforms import offset_copy

from dolfinx_fosls.plotting.lattice import Lattice, normals
from dolfinx_fosls.plotting.raster import rasterise
from dolfinx_fosls.plotting.sampling import Array

_DISTANCE = 2.5  # of the eye, in diameters of the body
_PIXELS = 500_000
_LONGEST = 1600  # pixels along one side
_CREASE = np.cos(np.radians(35))  # Facets that meet at a sharper angle get a line.
_LIGHT = np.array([-0.3, 0.6, 0.74])  # to the right, upwards, and towards the eye


def best_view(points: Array, triangles: Array, motion: Array | None) -> tuple[float, float]:
    """An azimuth and an elevation that show the long side, any recess, and the motion."""
    extent = np.ptp(points, axis=0)
    corners = (points[triangles] - points.min(axis=0)) / extent - 0.5
    volumes = np.linalg.det(corners)
    centroid = volumes @ corners.sum(axis=1) / (4 * volumes.sum())
    side = np.where(abs(centroid) > 0.02, -np.sign(centroid), [1, -1, 1])
    moving = None if motion is None else np.argmax(abs(motion).max(axis=0))
    along = int(extent[1] > (0.8 if moving == 1 else 1.2) * extent[0])
    eye = side[:2] * np.where(np.arange(2) == along, 0.55, 1)
    elevation = 50 if moving == 1 - along and extent[2] < 0.5 * extent.max() else 25
    return float(np.degrees(np.arctan2(eye[1], eye[0]))), elevation


class Camera:
    """Looks at `points` from an azimuth and an elevation in degrees, with z upwards.

    Attributes:
        frame: The directions to the right, upwards and towards the eye, as rows.
        shape: The image's rows and columns.
    """

    def __init__(self, points: Array, view: tuple[float, float]) -> None:
        azimuth, elevation = np.radians(view)
        right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
        back = np.cos(elevation) * np.cross(right, [0, 0, 1]) + [0, 0, np.sin(elevation)]
        self.frame = np.array([right, np.cross(back, right), back])
        self._diameter = np.linalg.norm(np.ptp(points, axis=0))
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        self.eye = centre + _DISTANCE * self._diameter * back
        self._zoom, self._origin = 1.0, np.zeros(2)
        seen = self.project(points)[0]
        extent = np.ptp(seen, axis=0)
        self._zoom = min(np.sqrt(_PIXELS / extent.prod()), _LONGEST / extent.max())
        self._origin = self._zoom * seen.min(axis=0) - 4
        columns, rows = (self._zoom * extent).astype(int) + 10
        self.shape = (int(rows), int(columns))

    def project(self, points: Array) -> tuple[Array, Array]:
        """The column and row of each point, and its nearness, which is 1 / depth."""
        relative = (points - self.eye) @ self.frame.T / self._diameter
        nearness = -1 / relative[:, 2]
        return self._zoom * relative[:, :2] * nearness[:, None] - self._origin, nearness


class Scene:
    """What a camera sees of a surface whose points have moved to `points`.

    Attributes:
        creases: The pixels of the body's edges and silhouette.
    """

    def __init__(self, camera: Camera, surface: Lattice, points: Array) -> None:
        self._camera, self._surface = camera, surface
        outward = normals(points[surface.triangles])
        towards_eye = camera.eye - points[surface.triangles[:, 0]]
        front = np.flatnonzero((outward * towards_eye).sum(axis=1) > 0)
        self._triangles, self._parents = surface.triangles[front], surface.parents[front]
        seen, nearness = camera.project(points)
        raster = rasterise(seen[self._triangles], camera.shape, nearness[self._triangles])
        self._raster = raster
        outward = outward[front] @ camera.frame.T
        outward = (outward / np.linalg.norm(outward, axis=1, keepdims=True))[raster.triangles]
        self._light = np.clip(0.75 + 0.3 * outward @ _LIGHT, 0.75, 1)
        facing = raster.image(outward, 0)
        depth = raster.image(raster.interpolate(1 / nearness[self._triangles]), 0)
        self.creases = np.zeros(camera.shape, bool)
        for axis in (0, 1):
            self.creases |= abs(depth - np.roll(depth, 1, axis)) > 0.02
            self.creases |= (depth > 0) & ((facing * np.roll(facing, 1, axis)).sum(2) < _CREASE)

    def coloured(self, values: Array, colours: ScalarMappable) -> Array:
        """An RGB image of values at the surface's points."""
        rgba = colours.to_rgba(self._raster.interpolate(values[self._triangles]))
        return self._shaded(np.asarray(rgba)[:, :3])

    def meshed(self) -> Array:
        """An RGB image of the facets' outlines."""
        image = self._shaded(np.ones(3))
        lines = _changes(self._raster.image(self._parents[self._raster.triangles], -1))
        image[lines] *= min(0.15 + lines.sum() / len(self._light), 0.6)
        return image

    def trace(self, plane: tuple[int, float]) -> Array:
        """The pixels in which a plane meets the surface."""
        heights = self._surface.points[:, plane[0]] - plane[1]
        above = self._raster.interpolate(heights[self._triangles]) > 1e-9 * np.ptp(heights)
        return _changes(self._raster.image(above, -1)) & ~self.creases

    def show(self, axes: Axes, image: Array, labels: str) -> None:
        """Put an image of this scene on the axes, with the directions of the coordinates."""
        axes.imshow(image, origin="lower")
        axes.set_axis_off()
        corner = offset_copy(axes.transAxes, axes.get_figure(root=True), x=-20, units="points")
        for label, direction in zip(labels, self._camera.frame.T[:, :2], strict=True):
            axes.annotate(
                label,
                (0, 0),
                24 * direction,
                xycoords=corner,
                textcoords="offset points",
                arrowprops={"arrowstyle": "-", "color": "0.4", "shrinkA": 0, "shrinkB": 0},
                annotation_clip=False,
                ha="center",
                va="center",
                color="0.3",
                fontsize="small",
            )

    def _shaded(self, rgb: Array) -> Array:
        image = self._raster.image(rgb * self._light[:, None], 1.0)
        image[self.creases] = 0.35
        return image


def _changes(image: Array) -> Array:
    """The pixels whose value differs from that of the one before, in the row or the column."""
    return (image != np.roll(image, 1, 0)) | (image != np.roll(image, 1, 1))
