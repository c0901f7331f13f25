"""Sampling data more finely than the mesh does, to find what quadrature has not seen."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.domain import cell_facets
from dolfinx_fosls.mesh.groups import is_integer
from dolfinx_fosls.mesh.sizes import measures
from dolfinx_fosls.problems.data import callables, sampling
from dolfinx_fosls.problems.data.evaluation import can_evaluate, evaluate
from dolfinx_fosls.problems.forms.residuals import data_degree
from dolfinx_fosls.problems.forms.symbolic import polynomial_degree

_FEWEST = 16
_CHUNK = _FEWEST * 4**5
# On uniform meshes shares lie exactly on the thresholds, where rounding must not decide.
_NUDGE = 1 + 1e-6


@dataclass(frozen=True)
class Probe:
    """Integrals over each owned cell, summed over components; zero where nothing was probed.

    Attributes:
        unseen: Of |f - I f|^2, where I interpolates as `sampling` does, with degree k + 1.
        size: Of |f|^2.
        on_facets: The integrals are over those facets of the cell on which the data is given.
        distortion: For a scalar coefficient, the mean of (f - g)^2 / (f g), where g is f moved into
            the range at the cell's nodes. Unlike `unseen`, it shows a thin insulating layer.
        is_foreign: That coefficient has values far outside the range at all cells' nodes.
    """

    unseen: np.ndarray
    size: np.ndarray
    on_facets: bool
    distortion: np.ndarray
    is_foreign: bool


@dataclass(frozen=True)
class Piece:
    """A whole datum, or its part for one component or region.

    Attributes:
        value: An array, a UFL expression or a NumPy callable.
        shape: Of its values.
        cells: Where it holds; None for everywhere.
    """

    value: Any
    shape: callables.Shape
    cells: np.ndarray | None


@dataclass(frozen=True)
class _Source:
    """A piece that can be asked at any points; `rough` if quadrature is not exact for it."""

    values: Callable[[np.ndarray], np.ndarray]
    rough: bool
    cells: np.ndarray | None


class Prober:
    """Remembers the data of a problem on one mesh, by name."""

    def __init__(self, domain: Domain, degree: int) -> None:
        self._domain, self._degree = domain, degree
        self._stated: dict[str, list[tuple[list[Piece], np.ndarray | None]]] = {}
        self._coefficients: set[str] = set()

    def remember(self, name: str, pieces: list[Piece], facets: np.ndarray | None = None) -> None:
        """Note data in the cells or on `facets`. There it replaces earlier data of that name."""
        elsewhere = [
            (earlier, np.setdiff1d(where, facets))
            for earlier, where in self._stated.get(name, [])
            if where is not None and facets is not None
        ]
        self._stated[name] = [*elsewhere, (pieces, facets)]

    def note_coefficient(self, name: str) -> None:
        """The datum is a scalar of one sign, so it acts by its ratios."""
        self._coefficients.add(name)

    def probe(self, points: int, every_cell: bool) -> dict[str, Probe]:
        """See `Context.probe`."""
        if not is_integer(points) or points < 1:
            raise InputError(f"points must be a positive integer, got {points!r}")
        probes = {name: self._probe(name, points, every_cell) for name in self._stated}
        return {name: probe for name, probe in probes.items() if probe is not None}

    def _probe(self, name: str, points: int, every_cell: bool) -> Probe | None:
        domain, stated = self._domain, self._stated[name]
        sources = [list(self._sources(pieces, name)) for pieces, _ in stated]
        if not any(source.rough for group in sources for source in group):
            return None
        places = [_Simplices(domain, facets) for _, facets in stated]
        density = points / (domain.comm.allreduce(sum(p.measures.sum() for p in places)) or 1)
        integrals = np.zeros((3, domain.mesh.topology.index_map(domain.dim).size_local))
        # The negative of the least magnitude and the greatest one, at the nodes and between them.
        ranges = np.full((2, 2), -np.inf) if name in self._coefficients else None
        with collective_errors(domain.comm, f"evaluating {name}"):
            for group, place in zip(sources, places, strict=True):
                counts = _counts(density * place.measures, every_cell)
                for source in group:
                    inside = source.cells is None or np.isin(place.cells, source.cells)
                    for rows, count in _chunks(counts * inside):
                        means = self._means(
                            source, place.corners(rows), count, place.on_facets, ranges
                        )
                        np.add.at(integrals.T, place.cells[rows], (means * place.measures[rows]).T)
        unseen, size, distortion = integrals
        if ranges is None:
            return Probe(unseen, size, places[0].on_facets, distortion, False)
        domain.comm.Allreduce(MPI.IN_PLACE, ranges, MPI.MAX)
        is_foreign = bool((ranges[1] > ranges[0] * [0.5, 2]).any())
        return Probe(unseen, size, False, distortion / places[0].measures, is_foreign)

    def _sources(self, pieces: list[Piece], name: str) -> Iterator[_Source]:
        for piece in pieces:
            value = piece.value
            if isinstance(value, np.ndarray):
                yield _Source(partial(_constant, value), False, piece.cells)
            elif not isinstance(value, ufl.core.expr.Expr):
                ask = partial(callables.sample, value, shapes=[piece.shape], name=name, check=False)
                yield _Source(ask, True, piece.cells)
            elif can_evaluate(expanded := expand_derivatives(value)):
                rough = polynomial_degree(expanded) != data_degree(expanded, self._degree)
                yield _Source(partial(evaluate, expanded), rough, piece.cells)

    def _means(
        self,
        source: _Source,
        corners: np.ndarray,
        count: int,
        on_facets: bool,
        ranges: np.ndarray | None,
    ) -> np.ndarray:
        """The integrands' means over `count` points in each simplex; widens `ranges`."""
        dim, cells, _ = corners.shape
        sums = np.zeros((3, cells))
        for block in range(-(-count // _CHUNK)):
            nodes, spread, table = _reference(dim, self._degree + 1, on_facets, block)
            x = corners @ np.vstack([nodes, spread[:count]]).T
            values = np.moveaxis(source.values(x.reshape(dim, -1).T), 0, -1)
            nodal, fine = np.split(values.reshape(-1, *x.shape[1:]), [len(nodes)], axis=-1)
            with np.errstate(all="ignore"):
                if ranges is not None:
                    sums[2] += _distortion(np.abs(_mended(nodal))[0], np.abs(fine[0]), ranges)
                if source.rough:
                    sums[0] += _finite_squares(fine - _mended(nodal) @ table[:count].T)
                sums[1] += _finite_squares(fine)
        return sums / count


class _Simplices:
    """The owned cells, or those of their sides that are among `facets`."""

    def __init__(self, domain: Domain, facets: np.ndarray | None) -> None:
        mesh, dim = domain.mesh, domain.dim
        owned = mesh.topology.index_map(dim).size_local
        self.on_facets = facets is not None
        self.cells, self._vertices = np.arange(owned), mesh.geometry.dofmaps[0][:owned]
        if facets is not None:
            self.cells, sides = np.nonzero(np.isin(cell_facets(mesh)[:owned], facets))
            others = (sides[:, None] + np.arange(1, dim + 1)) % (dim + 1)
            self._vertices = self._vertices[self.cells[:, None], others]
        self._x = np.ascontiguousarray(mesh.geometry.x.T[:dim])
        self.measures = measures(self._x.take(self._vertices.T, axis=1))

    def corners(self, rows: np.ndarray) -> np.ndarray:
        """(axis, simplex, corner), sorted by position: a mesh's own order depends on the ranks."""
        corners = self._x.take(self._vertices[rows], axis=1)
        return np.take_along_axis(corners, np.lexsort(corners)[None], axis=2)


def _constant(value: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.broadcast_to(value, (len(points), *value.shape))


def _counts(shares: np.ndarray, every_cell: bool) -> np.ndarray:
    """The nearest of 16, 64, 256, ... to each share, or none for a share under 8."""
    levels = np.log2(np.maximum(2 * shares / (_FEWEST * _NUDGE), 1)) // 2
    return (_FEWEST * 4 ** levels.astype(np.int64)) * (every_cell | (2 * shares * _NUDGE > _FEWEST))


def _chunks(counts: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Groups of simplices with equally many points, and few enough to evaluate at once."""
    for count in np.unique(counts[counts > 0]).tolist():
        rows, step = np.flatnonzero(counts == count), max(_CHUNK // count, 1)
        for start in range(0, len(rows), step):
            yield rows[start : start + step], count


@lru_cache(maxsize=16)
def _reference(
    dim: int, degree: int, on_facets: bool, block: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The interpolant's nodes and a block of points, both barycentric, and the basis at those."""
    element = sampling.nodal_element(dim, degree, closed=False).basix_element
    nodes, spread = sampling.barycentric(element.points), _spread(dim - on_facets, block)
    if on_facets:
        return sampling.onto_side(nodes, 0)[:, 1:], spread, element.tabulate(0, spread)[0, :, :, 0]
    return nodes, spread, element.tabulate(0, spread[:, 1:].copy())[0, :, :, 0]


def _spread(dim: int, block: int) -> np.ndarray:
    """Barycentric points of which any leading run fills the simplex evenly.

    They are those multiples of an irrational step, modulo 1, that fall into it.
    """
    ratio = (1.618033988749895, 1.324717957244746, 1.2207440846057596)[dim - 1]  # r^(d+1) = r + 1
    drawn = int(1.02 * math.factorial(dim) * _CHUNK)
    multiples = np.arange(block * drawn, (block + 1) * drawn) + 1
    cube = (0.5 + multiples[:, None] / ratio ** np.arange(1, dim + 1)) % 1
    return sampling.barycentric(cube[cube.sum(axis=1) < 1][:_CHUNK])


def _mended(nodal: np.ndarray) -> np.ndarray:
    """The mean of the other nodes in place of one that has hit a singular point."""
    finite = np.isfinite(nodal)
    if finite.all():
        return nodal
    total = nodal.sum(axis=-1, keepdims=True, where=finite)
    return np.where(finite, nodal, total / finite.sum(axis=-1, keepdims=True))


def _finite_squares(values: np.ndarray) -> np.ndarray:
    """The sum of squares over components and points, without singular points."""
    sums = np.einsum("icp,icp->c", values, values)
    if np.isfinite(sums).all():
        return sums
    squares = values**2
    return squares.sum(axis=(0, 2), where=np.isfinite(squares))


def _distortion(nodal: np.ndarray, fine: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Summed over the points of each cell, from magnitudes (cell, point)."""
    seen = np.clip(fine, nodal.min(axis=1, keepdims=True), nodal.max(axis=1, keepdims=True))
    ratios = fine / seen
    ratios[~np.isfinite(ratios) | (ratios == 0)] = 1
    for row, values in zip(ranges, (nodal, ratios * seen), strict=True):
        row[:] = np.fmax(row, [-values.min(), values.max()])
    return ((ratios - 1) ** 2 / ratios).sum(axis=1)
