"""One rank's part of a mesh as plain arrays, and its conversion to and from DOLFINx."""

import itertools
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from dolfinx_fosls.common.parallel import require_communicators
from dolfinx_fosls.mesh.exchange import Route, find_sharers, offset, swap
from dolfinx_fosls.mesh.groups import UNTAGGED

# Data with one entry for each vertex of a cell, for the facet opposite each, or for each edge.
PER_VERTEX = ("point_values", "lags")
PER_FACET = ("facet_values", "walls")
PER_EDGE = ("edge_values", "bulges")


def edges(dim: int) -> list[tuple[int, int]]:
    """A simplex's edges as pairs of its vertices, in the order of Basix."""
    return list(itertools.combinations(range(dim + 1), 2))[::-1]


def edge_numbers(dim: int) -> np.ndarray:
    """The position in `edges` of the edge between any two vertices; -1 on the diagonal."""
    numbers, (low, high) = np.full((dim + 1, dim + 1), -1), np.transpose(edges(dim))
    numbers[low, high] = numbers[high, low] = np.arange(len(low))
    return numbers


@dataclass
class Patch:
    """The cells that one rank owns.

    Attributes:
        points: Vertex coordinates, (vertices, d). Some may be unused.
        ids: A non-negative number a vertex, equal on all ranks that hold the vertex.
        cells: Rows of `points`, (cells, d + 1).
        data: Arrays with one row a cell, which travel with the cells.
        exposed: The only vertices that other ranks may hold too; None if unknown.
    """

    points: np.ndarray
    ids: np.ndarray
    cells: np.ndarray
    data: dict[str, np.ndarray] = field(default_factory=dict)
    exposed: np.ndarray | None = None

    @classmethod
    def from_mesh(cls, mesh: dolfinx.mesh.Mesh) -> "Patch":
        """The owned cells of `mesh`, with its local numbering."""
        geometry, vertex_map = mesh.geometry, mesh.geometry.index_map()
        ids = np.concatenate([np.arange(*vertex_map.local_range), vertex_map.ghosts])
        ghosted = Route(mesh.comm, vertex_map.owners).send(vertex_map.ghosts)
        exposed = np.union1d(
            ghosted - vertex_map.local_range[0], np.arange(vertex_map.size_local, len(ids))
        )
        cells = geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
        return cls(geometry.x[:, : geometry.dim], ids, cells, exposed=exposed)

    def take(self, cells: np.ndarray) -> "Patch":
        """The given cells, in the given order."""
        data = {name: rows.take(cells, axis=0) for name, rows in self.data.items()}
        return replace(self, cells=self.cells.take(cells, axis=0), data=data)

    def reordered(self, order: np.ndarray) -> "Patch":
        """The same cells, the vertices of each permuted by a row of `order`."""
        rows, dim = np.arange(len(order))[:, None], self.points.shape[1]
        data = dict(self.data)
        for name in data.keys() & {*PER_VERTEX, *PER_FACET}:
            data[name] = data[name][rows, order]
        for name in data.keys() & PER_EDGE:
            low, high = np.transpose(edges(dim))
            data[name] = data[name][rows, edge_numbers(dim)[order[:, low], order[:, high]]]
        return replace(self, cells=np.take_along_axis(self.cells, order, axis=1), data=data)

    def grouped_corners(self) -> np.ndarray:
        """Whether each vertex of each cell is in a group of points, or ends an edge in a group."""
        result = np.zeros(self.cells.shape, bool)
        if "point_values" in self.data:
            result |= self.data["point_values"] != UNTAGGED
        if "edge_values" in self.data:
            cell, edge = np.nonzero(self.data["edge_values"] != UNTAGGED)
            result[cell[:, None], np.array(edges(3))[edge]] = True
        return result

    def sharers(self, comm: MPI.Comm) -> dict[int, np.ndarray]:
        """For each neighbouring rank the common vertices, in an order that both agree on."""
        exposed = np.arange(len(self.ids)) if self.exposed is None else self.exposed
        found = find_sharers(comm, self.ids[exposed])
        return {rank: exposed[positions] for rank, positions in found.items()}

    def moved(self, comm: MPI.Comm, destinations: np.ndarray) -> "Patch":
        """Send each cell to its destination rank. Cells arrive in the order of a `Route`."""
        if comm.size == 1:
            return self
        corners = np.empty(self.cells.shape, np.int32)
        order = np.argsort(destinations, kind="stable")
        runs = np.split(order, np.cumsum(np.bincount(destinations, minlength=comm.size))[:-1])
        needed = []
        for run in runs:
            used, corners[run] = _used_vertices(self.cells.take(run, axis=0), len(self.ids))
            needed.append(used)
        vertices = np.concatenate(needed)
        vertex_route = Route(comm, np.repeat(np.arange(comm.size), list(map(len, needed))))
        cell_route = Route(comm, destinations)
        ids, kept, merged = np.unique(
            vertex_route.send(self.ids[vertices]), return_index=True, return_inverse=True
        )
        points = vertex_route.send(self.points.take(vertices, axis=0)).take(kept, axis=0)
        starts = np.searchsorted(vertex_route.sources, np.arange(comm.size))
        cells = merged[cell_route.send(corners) + starts[cell_route.sources, None]]
        data = {name: cell_route.send(rows) for name, rows in self.data.items()}
        return Patch(points, ids, cells.astype(np.int32), data)

    def compacted(self) -> "Patch":
        """Drop unused vertices, and order the others by their first appearance in `cells`."""
        corners = self.cells.ravel()
        first = np.full(len(self.ids), len(corners))
        np.minimum.at(first, corners, np.arange(len(corners)))
        is_first = np.zeros(len(corners) + 1, bool)
        is_first[first] = True
        used = corners[is_first[:-1]]
        number = np.full(len(self.ids), -1, np.int32)
        number[used] = np.arange(len(used))
        exposed = None if self.exposed is None else number[self.exposed]
        return Patch(
            self.points.take(used, axis=0),
            self.ids[used],
            number.take(self.cells),
            self.data,
            None if exposed is None else exposed[exposed >= 0],
        )

    def to_mesh(self, comm: MPI.Comm) -> dolfinx.mesh.Mesh:
        """Build an unghosted mesh that keeps the cells, their order and their vertices' order.

        `dolfinx.mesh.create_mesh` would spend most of a refinement on a dual graph, in order to
        partition and reorder cells that are already in place. Here a vertex belongs to the lowest
        rank that holds it and is numbered by first appearance, so the global numbering depends on
        the sequence of cells alone, and not on where the ranks cut it.
        """
        require_communicators(comm)
        patch = self.compacted()
        sharers = patch.sharers(comm)
        owners = np.full(len(patch.ids), comm.rank, np.int32)
        for rank, vertices in sharers.items():
            owners[vertices] = np.minimum(owners[vertices], rank)
        owned, ghosts = np.flatnonzero(owners == comm.rank), np.flatnonzero(owners != comm.rank)
        order = np.concatenate([owned, ghosts])
        local = np.empty(len(order), np.int32)
        local[order] = np.arange(len(order))
        numbers = local.astype(np.int64) + offset(comm, len(owned))
        for rank, theirs in swap(comm, {r: numbers[v] for r, v in sharers.items()}).items():
            from_owner = owners[sharers[rank]] == rank
            numbers[sharers[rank][from_owner]] = theirs[from_owner]

        index_map = dolfinx.common.IndexMap
        vertex_map = index_map(comm, len(owned), numbers[ghosts], owners[ghosts], _CONSENSUS_TAG)
        cell_map = index_map(comm, len(patch.cells))
        cells = local.take(patch.cells) if len(ghosts) else patch.cells
        original = self.data.get("original", np.arange(*cell_map.local_range))
        dim = patch.points.shape[1]
        shape = "triangle" if dim == 2 else "tetrahedron"
        element = basix.ufl.element("Lagrange", shape, 1, shape=(dim,), dtype=np.float64)
        topology = dolfinx.cpp.mesh.Topology(
            dolfinx.mesh.to_type(shape),
            vertex_map,
            cell_map,
            dolfinx.graph.adjacencylist(cells)._cpp_object,
            np.ascontiguousarray(original, np.int64),
        )
        geometry = dolfinx.mesh.create_geometry(
            vertex_map,
            cells,
            dolfinx.fem.coordinate_element(element.basix_element),
            patch.points.take(order, axis=0),
            numbers[order],
        )
        mesh = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
        return dolfinx.mesh.Mesh(mesh, ufl.Mesh(element))


def _used_vertices(cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of `count` vertices the cells use, and the cells in terms of those."""
    if 8 * cells.size < count:  # A sort then beats a pass over all vertices.
        used, renumbered = np.unique(cells, return_inverse=True)
        return used, renumbered.reshape(cells.shape)
    is_used = np.zeros(count, bool)
    is_used[cells] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used, dtype=np.int32) - 1).take(cells)


# Any MPI tag serves that DOLFINx does not use for its own neighbour discovery (1200 to 1202).
_CONSENSUS_TAG = 1277


def morton_codes(points: np.ndarray, bounding_box: np.ndarray) -> np.ndarray:
    """Positions along the Z-order curve through the cube around `bounding_box`."""
    dim = points.shape[1]
    bits, chunk = (30, 10) if dim == 2 else (20, 10)
    values = np.arange(1 << chunk)
    spread = sum(((values >> bit) & 1) << (dim * bit) for bit in range(chunk))
    scale = (2**bits - 1) / np.ptp(bounding_box, axis=0).max()
    codes = np.zeros(len(points), np.int64)
    for axis in range(dim):
        grid = ((points[:, axis] - bounding_box[0, axis]) * scale).astype(np.int64)
        for low in range(0, bits, chunk):
            codes |= np.take(spread, (grid >> low) & values[-1]) << (dim * low + dim - 1 - axis)
    return codes


def midpoints(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """The centroid of each simplex."""
    total = points.take(simplices[:, 0], axis=0)
    for corner in simplices.T[1:]:
        total += points.take(corner, axis=0)
    return total / simplices.shape[1]


def bounding_box(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The lowest and highest coordinates over all ranks, (2, d)."""
    axes = mesh.geometry.x.T[: mesh.geometry.dim]
    extremes = np.array([[-x.min(initial=np.inf), x.max(initial=-np.inf)] for x in axes])
    mesh.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    return extremes.T * [[-1], [1]] + 0.0
