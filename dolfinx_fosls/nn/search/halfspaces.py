"""Cells as intersections of half-spaces, widened so that rounding leaves no gaps."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from dolfinx_fosls.nn.fe.simplices import Simplices, aligned_empty


@dataclass(frozen=True)
class HalfSpaces:
    """A point x counts as in a cell if normal . x + offset > 0 for all its facets.

    Attributes:
        planes: Unit inward normal and offset for the facet opposite each vertex,
            (cells, d + 1, d + 1), in the working precision.
        blur: The widening relative to the cell, in barycentric coordinates.
        reach: How far beyond its cell a point may lie and still count as inside.
        heights: The distance of each vertex from the opposite plane.
        low, high: Corners of a box strictly around all points that count as inside.
    """

    planes: np.ndarray
    blur: np.ndarray
    reach: np.ndarray
    heights: np.ndarray
    low: np.ndarray
    high: np.ndarray


def half_spaces(mesh: Simplices, dtype: np.dtype) -> HalfSpaces:
    """The cells' half-spaces for points and arithmetic of precision `dtype`."""
    n, d = mesh.num_cells, mesh.dim
    result = HalfSpaces(
        aligned_empty((n, d + 1, d + 1), dtype),
        np.empty(n),
        np.empty(n),
        np.empty((n, d + 1)),
        np.empty((n, d), dtype),
        np.empty((n, d), dtype),
    )
    # Covers the rounding of the point, of the plane and of their scalar product.
    relative = 4 * (d + 1) * float(np.finfo(dtype).eps)
    for block in mesh.blocks():
        corners, gradients = mesh.corners(block), mesh.gradients(block)
        low, high = (reduce(f, corners.transpose(1, 0, 2)) for f in (np.minimum, np.maximum))
        tolerance = relative * reduce(np.maximum, np.maximum(-low, high).T)
        slopes = np.sqrt(np.einsum("cij,cij->ci", gradients, gradients))
        normals = gradients / slopes[..., None]
        on_facet = np.roll(corners, 1, axis=1)
        result.planes[block, :, :d] = normals
        result.planes[block, :, d] = tolerance[:, None] - np.einsum(
            "cij,cij->ci", normals, on_facet
        )
        # Moving each facet by t moves each vertex by at most t * diameter * sum(1 / height).
        result.blur[block] = tolerance * slopes.sum(axis=1)
        reach = 2 * result.blur[block] * np.linalg.norm(high - low, axis=1)
        result.reach[block], result.heights[block] = reach, 1 / slopes + tolerance[:, None]
        result.low[block], result.high[block] = low - reach[:, None], high + reach[:, None]
    return result
