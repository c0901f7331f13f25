"""Which triangle shows in each pixel: the depth buffer that Matplotlib lacks."""

from dataclasses import dataclass

import numpy as np

from dolfinx_fosls.plotting.sampling import Array


@dataclass(frozen=True)
class Raster:
    """The pixels that triangles cover."""

    shape: tuple[int, int]  # rows, columns
    pixels: Array  # their flat indices
    triangles: Array  # the one that shows in each
    weights: Array  # the pixel's barycentric coordinates in it

    def interpolate(self, corner_values: Array) -> Array:
        """Values at the triangles' corners, (triangles, 3, ...), in the covered pixels."""
        return np.einsum("pc,pc...->p...", self.weights, corner_values[self.triangles])

    def image(self, values: Array, background: float = np.nan) -> Array:
        """One value a covered pixel, as rows and columns."""
        image = np.full((np.prod(self.shape), *values.shape[1:]), background, float)
        image[self.pixels] = values
        return image.reshape(*self.shape, *values.shape[1:])


def rasterise(corners: Array, shape: tuple[int, int], nearness: Array | None = None) -> Raster:
    """Fill triangles row by row.

    Args:
        corners: (triangles, 3, 2), as column and row. Pixels have their centres at whole numbers.
        shape: The numbers of rows and columns.
        nearness: In a perspective, 1 / depth at the corners. The nearest triangle shows.
    """
    x, y = corners[..., 0], corners[..., 1]
    # A corner's barycentric coordinate is across * column + up * row + offset.
    across, up = np.roll(y, -1, 1) - np.roll(y, 1, 1), np.roll(x, 1, 1) - np.roll(x, -1, 1)
    area = (across * (x - x[:, :1])).sum(axis=1, keepdims=True)
    flat = abs(area) < 1e-12
    across, up = across / np.where(flat, 1, area), up / np.where(flat, 1, area)
    offset = np.eye(3)[0] - across * x[:, :1] - up * y[:, :1]

    top = np.where(flat[:, 0], -1, y.max(axis=1))
    triangles, rows = _whole_numbers(y.min(axis=1), top, shape[0])
    slope, start = across[triangles], up[triangles] * rows[:, None] + offset[triangles]
    with np.errstate(all="ignore"):
        zero = -start / slope
    left = np.where(slope > 1e-9, zero, -np.inf).max(axis=1)
    right = np.where(slope < -1e-9, zero, np.inf).min(axis=1)
    spans, columns = _whole_numbers(left, right, shape[1])
    triangles, pixels = triangles[spans], rows[spans] * shape[1] + columns
    weights = slope[spans] * columns[:, None] + start[spans]

    showing, candidates = np.full(np.prod(shape), -1), np.arange(len(pixels))
    if nearness is not None:
        weights *= nearness[triangles]
        near = weights.sum(axis=1)
        weights /= near[:, None]
        nearest = np.zeros(len(showing))
        np.maximum.at(nearest, pixels, near)
        candidates = candidates[near == nearest[pixels]]
    showing[pixels[candidates]] = candidates
    chosen = showing[showing >= 0]
    return Raster(shape, pixels[chosen], triangles[chosen], weights[chosen])


def _whole_numbers(low: Array, high: Array, limit: int) -> tuple[Array, Array]:
    """For each whole number in each interval and in range(limit): the interval, and the number."""
    first = np.ceil(np.clip(low - 1e-6, 0, limit)).astype(int)
    last = np.floor(np.clip(high + 1e-6, -1, limit - 1)).astype(int)
    counts = np.maximum(last - first + 1, 0)
    intervals = np.repeat(np.arange(len(counts)), counts)
    return intervals, np.arange(len(intervals)) + (first - np.cumsum(counts) + counts)[intervals]
