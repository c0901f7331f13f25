"""Polynomials and quadrature in a slab's own time, which runs from 0 to 1."""

import numpy as np
from numpy.polynomial import legendre


def gauss_points(count: int) -> np.ndarray:
    """They leave out both ends."""
    return (legendre.leggauss(count)[0] + 1) / 2


def lobatto_points(count: int) -> np.ndarray:
    """They include both ends."""
    inner = legendre.Legendre.basis(count - 1).deriv().roots().real
    return np.r_[0.0, (inner + 1) / 2, 1.0]


def orthonormal(points: np.ndarray, count: int, order: int = 0) -> np.ndarray:
    """Legendre's first polynomials, or their derivatives: (point, polynomial)."""
    coefficients = legendre.legder(np.diag(np.sqrt(2 * np.arange(count) + 1)), order, scl=2)
    return legendre.legval(2 * np.asarray(points) - 1, coefficients).T


def lagrange(nodes: np.ndarray, points: np.ndarray, order: int = 0) -> np.ndarray:
    """The nodal polynomials, or their derivatives: (point, node)."""
    count = len(nodes)
    return orthonormal(points, count, order) @ np.linalg.inv(orthonormal(nodes, count))


def combined(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply a matrix along the first axis."""
    flat = values.reshape(len(values), values.size // len(values))
    return (matrix @ flat).reshape(len(matrix), *values.shape[1:])


class TimeRule:
    """A rule that is exact for products of polynomials of `degree`.

    With `closed` it has points at both ends, so that no jump of the data within a slab escapes it.

    Attributes:
        modes: Takes values at the points to coefficients of the orthonormal polynomials.
    """

    def __init__(self, degree: int, closed: bool) -> None:
        self.degree = degree
        self.points = lobatto_points(degree + 2) if closed else gauss_points(degree + 1)
        self.modes = np.linalg.inv(orthonormal(self.points, len(self.points)))
        self.weights = self.modes[0]


def instants(start: float, end: float, points: np.ndarray) -> np.ndarray:
    """The times of points, just inside the slab so that a jump on its border is not crossed."""
    margin = min(2e-14 * end, 1e-3 * (end - start))
    return np.clip(start + (end - start) * points, start + margin, end - margin)
