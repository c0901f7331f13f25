"""Finding the boundary facets that lie against each other."""

import numpy as np

from dolfinx_fosls.mesh.cells.merging import COINCIDENT, originals
from dolfinx_fosls.mesh.cells.simplices import batches

_CANDIDATES = 10  # A fixed number a facet keeps the work linear, whatever the facets' shapes.
_OPPOSED = -0.7  # The cosine between the normals of facets that face each other.
_DEEP = 0.25  # Of a cell's height: what lies further behind a facet is the body's other side.
_LENS = 0.15  # Of a facet's radius: the widest gap that a hanging node on a curve is taken to open.


class Boundary:
    """The facets that belong to one cell.

    Args:
        points: The coordinates.
        rows: For each facet its corners, and then the remaining corner of its cell.
    """

    def __init__(self, points: np.ndarray, rows: np.ndarray) -> None:
        self.points, self.facets, self._apexes = points, rows[:, :-1], points[rows[:, -1]]
        corners = points[self.facets]
        self.centres = corners.mean(axis=1)
        edges = np.roll(corners, -1, axis=1) - corners
        normals = edges[:, 0, ::-1] * [1, -1] if rows.shape[1] == 3 else _normals(edges)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        heights = _dot(normals, corners[:, 0] - self._apexes)
        self._normals = normals * np.sign(heights)[:, None]
        self._heights = np.abs(heights)
        spokes = corners - self.centres[:, None]
        self._radii = np.sqrt(_dot(spokes, spokes).max(axis=1))
        self._reach = COINCIDENT * np.minimum(self._heights, np.sqrt(_dot(edges, edges).min(1)))

    def originals(self) -> np.ndarray:
        """For each node, the first of those on the boundary that coincide with it."""
        reach = np.full(len(self.points), np.inf)
        np.minimum.at(reach, self.facets.ravel(), self._reach.repeat(self.facets.shape[1]))
        return originals(self.points, reach)

    def contacts(self) -> np.ndarray:
        """Pairs (2, n) of facets, of which the first lies on the second or reaches through it."""
        pairs = self._facing()
        touching = np.concatenate([self._touch(*pairs[:, r]) for r in batches(pairs.shape[1])])
        return pairs[:, touching | self._close_a_lens(*pairs)]

    def coordinates(self, x: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """The barycentric coordinates of the feet of points `x` on their facets."""
        return self._barycentric(x, facets, self._normals[facets] * self._radii[facets, None])[0]

    def _barycentric(
        self, x: np.ndarray, facets: np.ndarray, across: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        corners = self.points[self.facets[facets]]
        axes = np.concatenate([corners[:, 1:] - corners[:, :1], across[:, None]], axis=1)
        local = np.linalg.solve(axes.swapaxes(1, 2), (x - corners[:, 0])[..., None])[..., 0]
        return np.column_stack([1 - local[:, :-1].sum(axis=1), local[:, :-1]]), local[:, -1]

    def _gaps(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        offsets = self.centres.take(upper, axis=0) - self.centres.take(lower, axis=0)
        return _dot(self._normals.take(lower, axis=0), offsets)

    def _near(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """Those of the pairs whose facets are near and face each other."""
        gaps = self._gaps(upper, lower)
        ahead = gaps > -_DEEP * self._heights.take(lower)
        upper, lower, gaps = upper[ahead], lower[ahead], gaps[ahead]
        near = gaps < _LENS * np.maximum(self._radii[lower], self._radii[upper])
        near &= _dot(self._normals[upper], self._normals[lower]) < _OPPOSED
        return np.array([upper[near], lower[near]])

    def _facing(self) -> np.ndarray:
        """Pairs of facets that are near and face each other, in both orders."""
        from scipy.spatial import KDTree  # Slow to import, and only rank 0 needs it.

        # Searching among opposite normals alone skips a facet's neighbours in its own surface.
        directions = np.concatenate([self._normals, -self._normals], axis=1)
        main, pairs = directions.argmax(axis=1), [np.empty((2, 0), np.int64)]
        for index, along in enumerate(directions.T):
            asking, opposite = np.flatnonzero(main == index), np.flatnonzero(along < -0.2)
            if not len(asking) or not len(opposite):
                continue
            tree = KDTree(self.centres[opposite], balanced_tree=False, compact_nodes=False)
            limit = self._radii[asking].max() + self._radii[opposite].max()
            for rows in batches(len(asking)):
                distances, found = tree.query(
                    self.centres[asking[rows]], _CANDIDATES, eps=0.1, distance_upper_bound=limit
                )
                hit = np.isfinite(distances)
                a, b = asking[rows][np.nonzero(hit)[0]], opposite[found[hit]]
                close = distances[hit] <= self._radii[a] + self._radii[b]
                pairs += [self._near(a[close], b[close]), self._near(b[close], a[close])]
        return np.concatenate(pairs, axis=1)

    def _touch(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        gaps, reach = self._gaps(upper, lower), np.minimum(self._reach[upper], self._reach[lower])
        touching = np.zeros(len(gaps), bool)
        on, behind = np.abs(gaps) <= reach, gaps < -reach
        touching[on] = self.coordinates(self.centres[upper[on]], lower[on]).min(axis=1) > -1e-6
        cells = lower[behind]
        inward = self._apexes[cells] - self.points[self.facets[cells, 0]]
        weights, depth = self._barycentric(self.centres[upper[behind]], cells, inward)
        weights[:, 0] -= depth
        touching[behind] = weights.min(axis=1) > 1e-6
        return touching

    def _close_a_lens(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """Pairs with a common corner, where the second shares all its corners with the far bank.

        The banks of a gap that is meant share its tips at most.
        """
        shared = (self.facets[lower][:, :, None] == self.facets[upper][:, None]).any(axis=2)
        some = np.flatnonzero(shared.any(axis=1))
        beside = self.coordinates(self.centres[upper[some]], lower[some]).min(axis=1) < -1e-3
        shared[some[beside]] = False
        pair, corner = np.nonzero(shared)
        pinned = np.zeros(self.facets.shape, bool)
        pinned[lower[pair], corner] = True
        return pinned.all(axis=1)[lower] & shared.any(axis=1)


def _normals(edges: np.ndarray) -> np.ndarray:
    return np.cross(edges[:, 0], edges[:, 1])


def _dot(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.einsum("...d,...d->...", u, v)
