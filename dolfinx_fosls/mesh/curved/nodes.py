"""The displacement to the true shape, at the vertices and the middles of the edges."""

from functools import cached_property

import dolfinx
import numpy as np

from dolfinx_fosls.mesh.entities import owned_cell_entities
from dolfinx_fosls.mesh.groups import UNTAGGED, Sharing, num_local
from dolfinx_fosls.mesh.patch import edges

# Walls that follow no projection. The others store their projection's position.
FLAT, QUADRATIC = -1, -2
# Planes that meet at a smaller angle than about this are one, as a file's rounding leaves them.
_COPLANAR = 1e-4
# Sums of whole numbers do not depend on their order, and so not on the ranks.
_WHOLE = 2.0**52


class Nodes:
    """A mesh's vertices followed by its edges, and the sides of its owned cells that are walls.

    Creating it and calling its methods is collective.

    Attributes:
        of_cells: The nodes of each owned cell.
        points: Where the nodes are in the straight mesh.
        offsets: From there to their true places.
        cell: The cell of each side.
        facet: Its number in that cell.
        shape: What it follows: `FLAT`, `QUADRATIC` or a projection.
        of_sides: Its nodes, the vertices first.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, data: dict[str, np.ndarray]) -> None:
        self.mesh, self.comm, self.data = mesh, mesh.comm, data
        self.dim = dim = mesh.topology.dim
        self.cells, lines = owned_cell_entities(mesh, 0), owned_cell_entities(mesh, 1)
        self.num_vertices = num_local(mesh, 0)
        self.count = self.num_vertices + num_local(mesh, 1)
        self.of_cells = np.hstack([self.cells, self.num_vertices + lines])
        self.vertex_sharing, self._edge_sharing = Sharing(mesh, 0), Sharing(mesh, 1)
        self.ends = np.repeat(np.arange(self.count, dtype=np.int32), 2).reshape(-1, 2)
        self.ends[self.of_cells[:, dim + 1 :]] = self.cells[:, edges(dim)]

        self.points, self.offsets = np.zeros((2, self.count, dim))
        self.points[self.cells] = mesh.geometry.x[mesh.geometry.dofmaps[0][: len(lines)], :dim]
        self.offsets[self.cells] = data["lags"]
        self.points, self.offsets = self.linear(self.points), self.linear(self.offsets)
        bulges = np.zeros_like(self.offsets)
        bulges[self.of_cells[:, dim + 1 :]] = data["bulges"]
        self.offsets += bulges

        self.cell, self.facet = np.nonzero(data["walls"] != UNTAGGED)
        self.shape = data["walls"][self.cell, self.facet]
        self.of_sides = self.of_cells[self.cell[:, None], facet_nodes(dim)[self.facet]]

    def linear(self, values: np.ndarray) -> np.ndarray:
        """At all nodes, the piecewise linear function with these values at the vertices."""
        return (values.take(self.ends[:, 0], axis=0) + values.take(self.ends[:, 1], axis=0)) / 2

    def displacement(self, lags: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The offsets as data of the cells, with other lags if the vertices have moved."""
        bulges = self.offsets - self.linear(self.offsets)
        return {
            "lags": (self.offsets if lags is None else lags).take(self.cells, axis=0),
            "bulges": bulges.take(self.of_cells[:, self.dim + 1 :], axis=0),
        }

    def highest(self, values: np.ndarray) -> np.ndarray:
        """At each node, the highest integer that the sides there give it, on any rank."""
        result = np.full(self.count, np.iinfo(np.int64).min)
        np.maximum.at(result, self.of_sides, values if values.ndim == 2 else values[:, None])
        return self.combined(result, np.maximum)

    @cached_property
    def normals(self) -> np.ndarray:
        """Of the sides, each (d - 1)! times as long as the side is large."""
        return facet_normals(self.points[self.of_sides[:, : self.dim]])

    def rises(self) -> np.ndarray:
        """The farthest that each side's nodes are from their true places, across the side."""
        across = np.einsum("snd,sd->sn", self.offsets[self.of_sides], self.normals)
        return np.abs(across).max(axis=1) / np.linalg.norm(self.normals, axis=1)

    def bends(self, nodes: np.ndarray) -> np.ndarray:
        """The offsets of the middles of edges, across those edges."""
        along = self.points[self.ends[nodes, 1]] - self.points[self.ends[nodes, 0]]
        along /= np.linalg.norm(along, axis=-1, keepdims=True)
        offsets = self.offsets[nodes]
        across = offsets - along * (offsets * along).sum(axis=-1, keepdims=True)
        return np.linalg.norm(across, axis=-1)

    def diameters(self) -> np.ndarray:
        """The longest edge of each side."""
        corners = self.points[self.of_sides[:, : self.dim]]
        return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)

    def on_borders(self) -> np.ndarray:
        """Whether a group of facets ends in each node, or one of edges or points holds it."""
        found, corners = np.zeros(self.count, bool), self.dim + 1
        if "facet_values" in self.data:
            values = self.data["facet_values"][self.cell, self.facet].astype(np.int64)
            highest = self.highest(values)
            found = (highest >= UNTAGGED) & (highest != -self.highest(-values))
        if "point_values" in self.data:
            found[self.cells[self.data["point_values"] != UNTAGGED]] = True
        if "edge_values" in self.data:
            lines = self.of_cells[:, corners:][self.data["edge_values"] != UNTAGGED]
            found[lines] = found[self.ends[lines]] = True
        return self.combined(found, np.maximum)

    def owned(self) -> np.ndarray:
        """Whether this rank owns each node."""
        numbers = np.arange(self.count)
        is_edge = numbers >= self.num_vertices
        last = self.num_vertices + self._edge_sharing.owned
        return numbers < np.where(is_edge, last, self.vertex_sharing.owned)

    def bound(self) -> np.ndarray:
        """Whether each node has a true place, and is not merely somewhere inside or in a plane."""
        return (self.highest(self.shape != FLAT) > 0) | self.on_borders()

    def freedom(self, free: np.ndarray) -> np.ndarray:
        """For each of the first nodes, the projection on its moves; none unless it is `free`."""
        result = np.eye(self.dim) * free[:, None, None]
        on_walls = np.flatnonzero(free & (self.highest(self.shape == FLAT) > 0)[: len(free)])
        result[on_walls] = self.sliding(on_walls)
        return result

    def sliding(self, nodes: np.ndarray) -> np.ndarray:
        """For some nodes, the projection on the moves that keep the flat walls there flat."""
        flat = self.shape == FLAT
        units = self.normals[flat] / np.linalg.norm(self.normals[flat], axis=1, keepdims=True)
        products = np.rint(_WHOLE * units[:, None, :, None] * units[:, None, None, :])
        closed = np.zeros((self.count, self.dim, self.dim), np.int64)
        np.add.at(closed, self.of_sides[flat], products.astype(np.int64))
        strengths, axes = np.linalg.eigh(self.combined(closed, np.add)[nodes] / _WHOLE)
        return (axes * (strengths < _COPLANAR**2)[:, None]) @ axes.transpose(0, 2, 1)

    def combined(self, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
        """`Sharing.combine` for one row a node."""
        self.vertex_sharing.combine(values[: self.num_vertices], operation)
        self._edge_sharing.combine(values[self.num_vertices :], operation)
        return values


def facet_nodes(dim: int) -> np.ndarray:
    """The nodes of the facet opposite each vertex, among those of the cell."""
    nodes = [(vertex,) for vertex in range(dim + 1)] + edges(dim)
    return np.array([[n for n, ends in enumerate(nodes) if v not in ends] for v in range(dim + 1)])


def facet_normals(corners: np.ndarray) -> np.ndarray:
    """Of facets (..., d, d), each (d - 1)! times as long as the facet is large."""
    first = corners[..., 1, :] - corners[..., 0, :]
    if corners.shape[-1] == 2:
        return first[..., ::-1] * (1, -1)
    return np.cross(first, corners[..., 2, :] - corners[..., 0, :])
