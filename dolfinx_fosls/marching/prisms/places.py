"""Points in cells or on boundary facets.

Values at them are arrays (time, component, point, place). An axis along which they do not vary
may have length 1. The place comes last, which gives NumPy long inner loops.
"""

from functools import cached_property

import basix
import numpy as np

from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.domain import cell_facets
from dolfinx_fosls.mesh.sizes import CellSizes
from dolfinx_fosls.problems.data.sampling import barycentric


class Places:
    """The same few points in each owned cell, or on each of some owned boundary facets.

    Attributes:
        cells: The cell of each place.
        sides: Which of that cell's facets it is; None for cells.
        reference: The points in the reference cell, for each side: (side, point, axis).
        weights: Of the quadrature, (point, place).
        facets: Those that were asked for, with other ranks' too; None for cells.
    """

    def __init__(
        self,
        domain: Domain,
        sizes: CellSizes,
        reference: np.ndarray,
        weights: np.ndarray,
        facets: np.ndarray | None = None,
    ) -> None:
        self.domain, self.sizes, self.reference, self.facets = domain, sizes, reference, facets
        self.cells, self.sides, measures = np.arange(sizes.count), None, sizes.volume
        if facets is not None:
            domain.mesh.topology.create_connectivity(domain.dim, domain.dim - 1)
            chosen = np.isin(cell_facets(domain.mesh)[: sizes.count], facets)
            self.cells, self.sides = np.nonzero(chosen)
            slopes = np.linalg.norm(self._slopes, axis=0)
            measures = domain.dim * sizes.volume[self.cells] * slopes
        self.weights = np.outer(weights / weights.sum(), measures)

    @classmethod
    def in_cells(cls, domain: Domain, sizes: CellSizes, degree: int) -> "Places":
        """A rule with positive weights that is exact up to `degree`."""
        points, weights = _rule(domain.dim, degree)
        return cls(domain, sizes, points[None], weights)

    @classmethod
    def on_facets(
        cls, domain: Domain, sizes: CellSizes, degree: int, facets: np.ndarray
    ) -> "Places":
        """Likewise. Collective."""
        points, weights = _rule(domain.dim - 1, degree)
        cell = domain.mesh.basix_cell()
        corners = basix.geometry(cell)[np.array(basix.topology(cell)[domain.dim - 1])]
        return cls(domain, sizes, barycentric(points) @ corners, weights, facets)

    def with_degree(self, degree: int) -> "Places":
        """The same places with another rule. Collective."""
        if self.facets is None:
            return Places.in_cells(self.domain, self.sizes, degree)
        return Places.on_facets(self.domain, self.sizes, degree, self.facets)

    @cached_property
    def points(self) -> np.ndarray:
        """Coordinates (axis, point, place)."""
        geometry = self.domain.mesh.geometry
        corners = geometry.x[geometry.dofmaps[0][self.cells], : self.domain.dim]
        shares = np.array([barycentric(points) for points in self.reference])
        return np.ascontiguousarray((shares[0 if self.sides is None else self.sides] @ corners).T)

    @cached_property
    def _slopes(self) -> np.ndarray:
        """The gradient of the hat function opposite each facet."""
        gradients = self.sizes.inverse_jacobian[..., self.cells]
        hats = np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients])
        return hats[self.sides, :, np.arange(len(self.cells))].T

    @cached_property
    def normals(self) -> np.ndarray:
        """Outward, (axis, place)."""
        return -self._slopes / np.linalg.norm(self._slopes, axis=0)

    def squares(self, values: np.ndarray) -> np.ndarray:
        """The squared L2 norms of values on each place: (time, place)."""
        return np.einsum("tpn,pn->tn", np.einsum("tcpn,tcpn->tpn", values, values), self.weights)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Add up one value a place for each owned cell."""
        if self.sides is None:
            return values
        return np.bincount(self.cells, values, self.sizes.count).astype(float)


def _rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    cell = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)[dim - 1]
    kinds = basix.QuadratureType
    kind = kinds.xiao_gimbutas if dim > 1 and degree <= 15 else kinds.gauss_jacobi
    points, weights = basix.make_quadrature(cell, degree, kind)
    return np.asarray(points), np.asarray(weights)


def scaled(coefficient: np.ndarray | float, values: np.ndarray) -> np.ndarray:
    """Multiply values by a scalar, or by a matrix (time, row, column, point, place)."""
    if np.ndim(coefficient) == 5:
        return np.einsum("trcpn,tcpn->trpn", coefficient, values)
    return values if isinstance(coefficient, float) and coefficient == 1 else coefficient * values


def transposed(coefficient: np.ndarray | float) -> np.ndarray | float:
    """Of a scalar or a matrix."""
    return np.swapaxes(coefficient, 1, 2) if np.ndim(coefficient) == 5 else coefficient


def power(coefficient: np.ndarray, exponent: float) -> np.ndarray:
    """Of a scalar or a symmetric matrix."""
    if coefficient.ndim < 5:
        return coefficient**exponent
    values, vectors = np.linalg.eigh(np.moveaxis(coefficient, (1, 2), (3, 4)))
    return np.einsum("tpnri,tpni,tpnci->trcpn", vectors, np.abs(values) ** exponent, vectors)
