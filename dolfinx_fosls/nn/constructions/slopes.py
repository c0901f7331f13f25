"""How steep the tents of `hats` must be to stay below their hat functions.

A tent and its hat both fall off linearly along each ray from their vertex p. So the tent lies
below the hat if it vanishes wherever a ray from p leaves p's patch into the domain, or enters
the domain from outside: on the patch's outer facets, and on boundary facets without p.
"""

from itertools import chain, combinations, product

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from dolfinx_fosls.errors import UnsupportedError
from dolfinx_fosls.nn.fe.simplices import Simplices

SLIT = (
    "activations='relu' is impossible on this mesh: the domain touches itself near {}, as at "
    "a slit, so its hat functions jump there while a ReLU network is continuous"
)
# Rounding errors grow with the slope; a notch that needs more counts as a slit.
_MAX_SLOPE = 1e10
_PAIRS_AT_ONCE = 2**16


def tent_slopes(mesh: Simplices) -> np.ndarray:
    """A sufficient slope for the tent of each cell at each of its vertices, (cells, d + 1)."""
    d = mesh.dim
    others = np.array([[j for j in range(d + 1) if j != i] for i in range(d + 1)])
    # Facet t lies opposite the vertex of tent t.
    peaks, facets = mesh.cells.ravel(), mesh.cells[:, others].reshape(-1, d)
    tents = np.arange(len(peaks))
    at_vertex = sp.csr_array((np.ones(len(peaks), dtype=bool), (peaks, tents)))
    boundary = np.flatnonzero(mesh.neighbours().ravel() < 0)
    outer = np.unique(facets[boundary])

    # The tent's support lies in the simplex of its outer facet and q = p + away / (M - d).
    # Around an inner vertex it is enough that q lies behind no outer facet of the patch.
    away = d * mesh.vertices[peaks] - mesh.vertices[facets].sum(axis=1)
    gradients = mesh.gradients().reshape(-1, d)
    slopes = np.full(len(peaks), 2.0 * d)
    for tent, facet in _pairs(at_vertex, at_vertex):
        np.maximum.at(slopes, tent, d - np.einsum("ij,ij->i", gradients[facet], away[tent]))

    radii = np.zeros(len(mesh.vertices))
    lengths = np.linalg.norm(mesh.vertices[facets] - mesh.vertices[peaks, None], axis=2)
    np.maximum.at(radii, peaks, lengths.max(axis=1))
    vertex, near = _close(mesh.vertices[outer], radii[outer], mesh.vertices[facets[boundary]])
    foreign = (facets[boundary[near]] != outer[vertex, None]).all(axis=1)
    entries = (foreign[foreign], (vertex[foreign], boundary[near[foreign]]))
    obstacles = at_vertex[outer] + sp.csr_array(entries, shape=(len(outer), len(peaks)))
    for tent, facet in _pairs(at_vertex[outer], obstacles):
        cell, corner = np.divmod(tent, d + 1)
        coordinates = mesh.barycentric(cell, mesh.vertices[facets[facet]])
        shared = facets[facet][:, :, None] == mesh.cells[cell][:, None]
        coordinates = np.where(shared.any(axis=2, keepdims=True), shared, coordinates)
        peak = np.take_along_axis(coordinates, corner[:, None, None], axis=2)[..., 0]
        sides = np.take_along_axis(coordinates, others[corner][:, None], axis=2)
        np.maximum.at(slopes, tent, _slope_to_clear(peak, sides, slopes[tent]))
    if slopes.max() > _MAX_SLOPE:
        raise UnsupportedError(SLIT.format(mesh.vertices[peaks[slopes.argmax()]].tolist()))
    return 1.25 * slopes.reshape(mesh.cells.shape)


def _pairs(left: sp.csr_array, right: sp.csr_array) -> "map[tuple[np.ndarray, np.ndarray]]":
    """All pairs of a left and a right column that share a row, a batch at a time."""
    ends = np.cumsum(np.diff(left.indptr).astype(np.int64) * np.diff(right.indptr))
    cuts = np.unique(np.searchsorted(ends, np.arange(0, ends[-1], _PAIRS_AT_ONCE), side="right"))

    def batch(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        some = left[start:stop].tocoo()
        partners = right[some.row + start].tocoo()
        return some.col[partners.row], partners.col

    return map(batch, cuts, [*cuts[1:], len(ends)])


def _close(centres: np.ndarray, radii: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The pairs (ball, facet) that may meet. The larger of the two finds the other."""
    middles = facets.mean(axis=1)
    sizes = np.linalg.norm(facets - middles[:, None], axis=2).max(axis=1)

    def within(points: np.ndarray, sources: np.ndarray, reach: np.ndarray) -> np.ndarray:
        lists = KDTree(points).query_ball_point(sources, 2 * reach)
        source = np.repeat(np.arange(len(lists)), list(map(len, lists)))
        return np.array([source, np.fromiter(chain.from_iterable(lists), dtype=np.int64)])

    pairs = np.hstack([within(middles, centres, radii), within(centres, middles, sizes)[::-1]])
    ball, facet = pairs
    distances = np.linalg.norm(centres[ball] - middles[facet], axis=1)
    return pairs[:, distances <= radii[ball] + sizes[facet]]


def _slope_to_clear(peak: np.ndarray, sides: np.ndarray, enough: np.ndarray) -> np.ndarray:
    """A slope at which a tent vanishes on a facet, or infinity if there is none.

    The tent is below l_p + w . l for all weights 0 <= w <= M. So weights with
    peak + sides @ w <= 0 at the facet's d vertices prove that M = max(w) will do. If there are
    any, a vertex of their polyhedron is among them; these are tried, the sparsest first.
    """
    d = peak.shape[1]
    noise = 64 * np.finfo(np.float64).eps * (1 + abs(peak) + abs(sides).sum(axis=2))
    cleared = (peak <= noise).all(axis=1)
    cleared |= (peak[..., None] + enough[:, None, None] * sides <= 0).all(axis=1).any(axis=1)
    best = np.where(cleared, 0.0, np.inf)
    for size in range(1, d + 1):
        for rows, columns in product(combinations(range(d), size), repeat=2):
            left = np.flatnonzero(best > enough)
            active = sides[left][:, :, list(columns)]
            regular = np.linalg.det(active[:, list(rows)]) != 0
            left, active = left[regular], active[regular]
            w = np.linalg.solve(active[:, list(rows)], -peak[left][:, list(rows), None])
            w = np.clip(w, 0, 2 * _MAX_SLOPE)
            excess = peak[left] + (active @ w)[..., 0]
            valid = (excess <= noise[left] * (1 + w.max(axis=1))).all(axis=1)
            best[left[valid]] = np.minimum(best[left[valid]], w[valid].max(axis=(1, 2)))
    return best
