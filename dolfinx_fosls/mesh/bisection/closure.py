"""Bisection of marked cells and its conforming closure, vectorised and across ranks."""

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.bisection.inheritance import inherited
from dolfinx_fosls.mesh.bisection.lineage import bit_location, key_order, widened
from dolfinx_fosls.mesh.bisection.rules import rules
from dolfinx_fosls.mesh.exchange import offset, swap
from dolfinx_fosls.mesh.patch import Patch, edges


def bisect(comm: MPI.Comm, patch: Patch) -> Patch:
    """The coarsest conforming refinement that bisects each cell `data["pending"]` times.

    That refinement is unique, and so independent of the ranks. `patch` has its vertices in
    bisection order and a lineage in its data. The result's cells are sorted by key.
    """
    splits = _Splits(len(patch.ids))
    cells = _Cells(patch, splits)
    common = patch.sharers(comm)
    cells.close(np.flatnonzero(patch.data["pending"]))
    while _agree_on_splits(comm, splits, common):
        cells.close(cells.hanging(np.empty(0, int)))

    points = _with_midpoints(comm, patch.points, splits)
    added = len(points) - len(patch.ids)
    first = comm.allreduce(int(patch.ids.max(initial=0)), MPI.MAX) + 1 + offset(comm, added)
    ids = np.concatenate([patch.ids, np.arange(first, first + added)])
    for rank, theirs in swap(comm, {r: ids[v] for r, v in common.items()}).items():
        ids[common[rank]] = np.minimum(ids[common[rank]], theirs)
    exposed = np.unique(np.concatenate([np.empty(0, int), *common.values()]))

    data = {name: rows[: cells.count] for name, rows in cells.data.items() if name != "pending"}
    data["key"] = widened(data["key"], comm.allreduce(data["key"].shape[1], MPI.MAX))
    return Patch(points, ids, data.pop("vertices"), data, exposed).take(key_order(data["key"]))


class _Splits:
    """The edges that have been split, and the vertices at their midpoints."""

    def __init__(self, num_vertices: int) -> None:
        self.num_vertices = num_vertices
        self.batches: list[np.ndarray] = []  # the edges' ends, in the order of their midpoints
        self.is_end = np.zeros(num_vertices, bool)
        self.unseen = 0  # the first batch that no search for hanging cells has covered
        self._codes = np.array([np.iinfo(np.int64).max])  # sorted, with a sentinel
        self._midpoints = np.array([-1])

    def has(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Whether each edge has been split."""
        codes = _edge_codes(a, b)
        return self._codes.take(np.searchsorted(self._codes, codes)) == codes

    def split(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The midpoint of each edge, created where there is none yet."""
        codes, which = np.unique(_edge_codes(a, b), return_inverse=True)
        slots = np.searchsorted(self._codes, codes)
        midpoints, new = self._midpoints[slots], self._codes[slots] != codes
        if added := int(np.count_nonzero(new)):
            midpoints[new] = np.arange(self.num_vertices, self.num_vertices + added)
            self._codes = np.insert(self._codes, slots[new], codes[new])
            self._midpoints = np.insert(self._midpoints, slots[new], midpoints[new])
            self.num_vertices += added
            self.batches.append(np.array(_edge_ends(codes[new])))
            self.is_end = np.concatenate([self.is_end, np.zeros(added, bool)])
            self.is_end[self.batches[-1]] = True
        return midpoints[which]

    def among(self, vertices: np.ndarray) -> np.ndarray:
        """The split edges that join two of `vertices` at a midpoint outside them.

        They are coded by positions in `vertices`.
        """
        position = np.full(self.num_vertices, -1)
        position[vertices] = np.arange(len(vertices))
        a, b = _edge_ends(self._codes[:-1])
        found = np.flatnonzero(position[a] >= 0)
        found = found[(position[b[found]] >= 0) & (position[self._midpoints[found]] < 0)]
        return _edge_codes(position[a[found]], position[b[found]])


def _edge_codes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.minimum(a, b) << 32 | np.maximum(a, b)


def _edge_ends(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return codes >> 32, codes & 0xFFFFFFFF


class _Cells:
    """A growing table of cells. A first child takes its parent's row; the second is appended."""

    def __init__(self, patch: Patch, splits: _Splits) -> None:
        self.count, self.dim = len(patch.cells), patch.points.shape[1]
        self.data = {**patch.data, "vertices": patch.cells.astype(np.int64)}
        self._splits = splits
        self._reserve(self.count + 3 * int(np.count_nonzero(patch.data["pending"])))

    def close(self, todo: np.ndarray) -> None:
        """Bisect `todo`, and go on until no cell here is pending or has a split edge."""
        while len(todo):
            children = self._bisect(todo)
            pending = self.data["pending"].take(children) > 0
            # Hanging cells stay so; searching for them once the pending are done is cheaper.
            todo = children[pending] if pending.any() else self.hanging(children)

    def hanging(self, new: np.ndarray) -> np.ndarray:
        """The cells with a split edge, among the `new` and those at freshly split edges."""
        splits, vertices = self._splits, self.data["vertices"][: self.count]
        fresh = np.zeros(splits.num_vertices, np.uint8)
        for batch in splits.batches[splits.unseen :]:
            fresh[batch] = 1
        splits.unseen = len(splits.batches)
        suspect = np.greater_equal(sum(fresh.take(vertices).T), 2)
        suspect[new] = True
        suspects = np.flatnonzero(suspect)
        corners = np.ascontiguousarray(vertices.take(suspects, axis=0).T)
        is_end = splits.is_end.take(corners)
        hangs = np.zeros(len(suspects), bool)
        for i, j in edges(self.dim):
            rows = np.flatnonzero(is_end[i] & is_end[j] & ~hangs)
            hangs[rows] = splits.has(corners[i].take(rows), corners[j].take(rows))
        return suspects[hangs]

    def _bisect(self, todo: np.ndarray) -> np.ndarray:
        """Bisect cells once, and return the rows of all children."""
        table, count = rules(self.dim), len(todo)
        self._reserve(self.count + count, only_if_full=True)
        words = int(self.data["depth"].take(todo).max()) // 64 + 1
        self.data["key"] = widened(self.data["key"], words)
        appended = slice(self.count, self.count + count)
        self.count += count
        parent = {name: rows.take(todo, axis=0) for name, rows in self.data.items()}
        kind, vertices = parent["kind"].astype(np.intp), parent["vertices"]
        far_end = vertices[np.arange(count), table.edge_end[kind]]
        midpoints = self._splits.split(vertices[:, 0], far_end)

        both = {
            "kind": table.child_kind[kind],
            "depth": parent["depth"] + 1,
            "pending": np.maximum(parent["pending"] - 1, 0),
        }
        if "volumes" in parent:
            both["volumes"] = parent["volumes"] / 2
        first, second = dict(both), parent | both
        for name, pair in inherited(parent, midpoints):
            first[name], second[name] = pair
        word, mask = bit_location(parent["depth"])
        second["key"][np.arange(count), word] |= mask
        for name, rows in first.items():
            self.data[name][todo] = rows
        for name, rows in second.items():
            self.data[name][appended] = rows
        return np.concatenate([todo, np.arange(appended.start, appended.stop)])

    def _reserve(self, count: int, only_if_full: bool = False) -> None:
        if only_if_full and count <= len(self.data["kind"]):
            return
        for name, rows in self.data.items():
            self.data[name] = np.empty((2 * count, *rows.shape[1:]), rows.dtype)
            self.data[name][: self.count] = rows[: self.count]


def _agree_on_splits(comm: MPI.Comm, splits: _Splits, common: dict[int, np.ndarray]) -> bool:
    """Split on both sides the edges between common vertices; say whether there were any.

    `common` lists the vertices shared with each neighbour, in the same order on both sides, and
    grows by the midpoints. A rank that has both ends but not the edge gains an unused vertex.
    """
    mine = {rank: splits.among(vertices) for rank, vertices in common.items()}
    for rank, theirs in swap(comm, mine).items():
        a, b = _edge_ends(np.union1d(mine[rank], theirs))
        midpoints = splits.split(common[rank][a], common[rank][b])
        common[rank] = np.concatenate([common[rank], midpoints])
    return any_rank(comm, any(map(len, mine.values())))


def _with_midpoints(comm: MPI.Comm, old: np.ndarray, splits: _Splits) -> np.ndarray:
    """The coordinates of old and new vertices."""
    points = np.empty((splits.num_vertices, old.shape[1]))
    count = len(old)
    points[:count] = old
    too_short = False
    for batch in splits.batches:
        a, b = points.take(batch, axis=0)
        points[count : count + len(a)] = 0.5 * (a + b)
        count += len(a)
        length, size = sum(np.abs(a - b).T), sum(np.abs(a).T)
        too_short |= bool(np.any(length < np.maximum(_SHORTEST_EDGE * size, _UNDERFLOW)))
    if any_rank(comm, too_short):
        raise MeshError("cannot refine: some cells are too small for double precision to halve")
    return points


# Relative to the coordinates. Below it, rounding a midpoint visibly deforms its cells.
_SHORTEST_EDGE = 256 * np.finfo(float).eps
# Near the origin the limit is instead that squared volumes must not underflow.
_UNDERFLOW = 1e-45
