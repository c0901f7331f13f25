"""Splitting quadrilaterals, as cells or as faces, and other polygons into triangles."""

from dataclasses import dataclass

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells.simplices import batches

_LOPSIDED = 0.25  # A diagonal gives way if its smaller triangle is below this share of the other's.
_LONG = 1.5  # In 2D it also gives way to one that is this much shorter.
_ROUND = np.arange(4)[:, None]


@dataclass
class Diagonals:
    """The choice of a diagonal, which the cells on both sides of a face make alike.

    It starts at the corner of the lowest rank, unless it would then run outside the quadrilateral
    or cut off a sliver.

    Attributes:
        points: The coordinates.
        ranks: A different number for each point.
        edges: Sorted `edge_keys` of diagonals that are fixed, whatever the rule says.
    """

    points: np.ndarray
    ranks: np.ndarray
    edges: np.ndarray

    def turned(self, quadrilaterals: np.ndarray) -> np.ndarray:
        """Rows of four corners, each turned so that its diagonal joins corners 0 and 2."""
        rows = quadrilaterals.reshape(-1, 4)
        odd = np.concatenate([self._is_odd(rows[some]) for some in batches(len(rows))])
        return np.where(odd[:, None], np.roll(rows, -1, axis=1), rows).reshape(quadrilaterals.shape)

    def is_fixed(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Whether each edge is among `edges`."""
        if not len(self.edges):
            return np.zeros(first.shape, bool)
        keys = edge_keys(first, second)
        return self.edges[np.searchsorted(self.edges[:-1], keys)] == keys

    def fix(self, kept: np.ndarray, flipped: np.ndarray) -> None:
        """Keep the diagonals of some `turned` quadrilaterals, and change those of others."""
        new = [self.edges, edge_keys(*kept.T[::2]), edge_keys(*flipped.T[1::2])]
        self.edges = np.setdiff1d(np.concatenate(new), edge_keys(*flipped.T[::2]))

    def _is_odd(self, nodes: np.ndarray) -> np.ndarray:
        """Whether the diagonal joins corners 1 and 3."""
        ranks, row = self.ranks.take(nodes), 4 * np.arange(len(nodes))
        low = ranks.argmin(axis=1)
        # In one order from both sides, so that even the rounding is the same.
        onward = ranks.take(row + (low + 1 & 3)) < ranks.take(row + (low + 3 & 3))
        order: np.ndarray = low + (3 - 2 * onward) * _ROUND
        a, b, c, d = nodes.take(row + (order & 3))
        other = self._other_is_better(*(self.points.take(n, axis=0).T for n in (a, b, c, d)))
        other = self.is_fixed(b, d) | (other & ~self.is_fixed(a, c))
        return (low & 1 == 1) ^ ((other | (b == d)) & (a != c))

    def _other_is_better(
        self, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray
    ) -> np.ndarray:
        own, other, side = c - a, d - b, b - a
        normal = _cross(own, other)
        whole = _dot(normal, normal)
        parts = (_dot(_cross(side, diagonal), normal) for diagonal in (own, other))
        own_least, other_least = (np.minimum(part, whole - part) for part in parts)
        better = own_least < _LOPSIDED * other_least
        if len(a) == 2:
            shorter = _dot(own, own) > _LONG**2 * _dot(other, other)
            better |= shorter & (other_least > _LOPSIDED * own_least)
        return better


def edge_keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """One integer an edge."""
    return np.minimum(first, second) << 32 | np.maximum(first, second)


def _cross(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    axes = [(0, 1)] if len(u) == 2 else [(1, 2), (2, 0), (0, 1)]
    return np.array([u[i] * v[j] - u[j] * v[i] for i, j in axes])


def _dot(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return sum((x * y for x, y in zip(u[1:], v[1:], strict=True)), u[0] * v[0])


def clip_ears(points: np.ndarray, polygons: np.ndarray) -> np.ndarray:
    """The triangles (n, corners - 2, 3) of polygons in the plane, convex or not."""
    if points.shape[1] == 3:
        raise MeshError("it has faces with more than four corners; polyhedra are not supported")
    size = 1 + 2**18 // polygons.shape[1] ** 2
    return np.concatenate([_clip(points, polygons[rows]) for rows in batches(len(polygons), size)])


def _clip(points: np.ndarray, polygons: np.ndarray) -> np.ndarray:
    left, triangles, row = polygons, [], np.arange(len(polygons))
    while (count := left.shape[1]) > 3:
        ears = np.stack([np.roll(left, shift, axis=1) for shift in (1, 0, -1)], axis=2)
        x = points.T[:, left] - points.T[:, left[:, :1]]
        before, after = np.roll(x, 1, axis=2), np.roll(x, -1, axis=2)
        sign = np.sign(_cross(x, after)[0].sum(axis=1, keepdims=True))
        areas = sign * _cross(x - before, after - x)[0]
        # An ear must hold no other corner, not even on its rim.
        holds = (left[:, None, :, None] != ears[:, :, None, :]).all(axis=3)
        for start, end in (before, x), (x, after), (after, before):
            beside = _cross((end - start)[..., None], x[:, :, None] - start[..., None])[0]
            holds &= sign[..., None] * beside >= -1e-6 * areas[..., None]
        squares = sum(_dot(edge, edge) for edge in (x - before, after - x, after - before))
        roundness = np.where(holds.any(axis=2), -1, areas / np.maximum(squares, 1e-300))
        # A repeated corner goes first, with a triangle that is dropped later.
        roundness[ears[:, :, 0] == left] = 1
        best = roundness.argmax(axis=1)
        if (stuck := roundness[row, best] <= 0).any():
            corners = points[polygons[stuck.argmax()]].tolist()
            raise MeshError(f"the polygon {corners} crosses itself or is degenerate")
        triangles.append(ears[row, best])
        left = left[np.arange(count) != best[:, None]].reshape(-1, count - 1)
    return np.stack([*triangles, left], axis=1)
