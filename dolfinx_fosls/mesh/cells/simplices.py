"""Arrays of simplices: telling them apart, their volumes, and which sides they have."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from dolfinx_fosls.errors import MeshError

_BATCH = 8192  # Rows whose temporary arrays fit in the processor's cache.
_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio.


def batches(count: int, size: int = _BATCH) -> Iterator[slice]:
    """Slices that cover `count` rows; one empty slice for none."""
    return (slice(start, start + size) for start in range(0, max(count, 1), size))


def keys_of(rows: np.ndarray) -> np.ndarray:
    """One integer a row of nodes, equal where the nodes are the same in any order."""
    return ordered_keys(np.sort(rows, axis=1).T, int(rows.max(initial=0)) + 1)


def ordered_keys(columns: np.ndarray, base: int) -> np.ndarray:
    """One integer for each tuple `columns[:, ...]` of numbers below `base`."""
    keys = columns[0].astype(np.int64)
    for column in columns[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys *= base
        keys += column
    return keys


def positions_of(wanted: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Where `keys` holds one of a few that are `wanted`, which ascend."""

    def slots(some: np.ndarray) -> np.ndarray:
        return (some.view(np.uint64) * _SCATTER >> 64 - bits).view(np.int64)

    # A hash table rules out most keys, for which a search would take ten times as long.
    bits = len(wanted).bit_length() + 5
    table = marks(1 << bits, slots(wanted))
    hits = np.concatenate([table.take(slots(keys[rows])) for rows in batches(len(keys), 2**15)])
    suspects = np.flatnonzero(hits)
    return suspects[wanted[np.searchsorted(wanted[:-1], keys[suspects])] == keys[suspects]]


def find_rows(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each row the first of `table` with the same nodes, or -1."""
    keys = keys_of(np.concatenate([table, rows]))
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    found = first[which[len(table) :]]
    return np.where(found < len(table), found, -1)


def unique_rows(rows: np.ndarray) -> np.ndarray:
    """The rows without those that repeat the nodes of another."""
    return rows[np.unique(keys_of(rows), return_index=True)[1]]


def first_listings(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each set of nodes is first listed, ascending, and each row's place in that list."""
    # A sum of random numbers spares nearly all rows the exact comparison.
    noise = np.random.default_rng(0).integers(2**58, size=int(rows.max(initial=0)) + 1)
    sums = np.concatenate([sum(noise.take(rows[some].T)) for some in batches(len(rows))])
    ordered, first = np.sort(sums), np.arange(len(rows))
    if not len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        return first, first
    suspects = positions_of(repeated, sums)
    _, earliest, which = np.unique(keys_of(rows[suspects]), return_index=True, return_inverse=True)
    first[suspects] = suspects[earliest[which]]
    is_first = first == np.arange(len(rows))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first]


def are_proper(simplices: np.ndarray) -> np.ndarray:
    """Whether all corners of each simplex differ."""
    proper = np.ones(simplices.shape[:-1], bool)
    for first, second in combinations(range(simplices.shape[-1]), 2):
        proper &= simplices[..., first] != simplices[..., second]
    return proper


def marks(count: int, *nodes: np.ndarray) -> np.ndarray:
    """For each of `count` nodes, whether it is among `nodes`."""
    marked = np.zeros(count, bool)
    for some in nodes:
        marked[some] = True
    return marked


def belong_to(parts: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    """Whether each of `parts` is a vertex, an edge or a face of a cell; there are `count` nodes."""
    if not len(parts):
        return np.zeros(0, bool)
    size, marked = parts.shape[1], marks(count, parts)
    near = cells[sum(marked.take(cells).view(np.int8).T) >= size]
    candidates = near[:, list(combinations(range(cells.shape[1]), size))].reshape(-1, size)
    return find_rows(parts, candidates[marked[candidates].all(axis=1)]) >= 0


def components(first: np.ndarray, second: np.ndarray, count: int) -> tuple[int, np.ndarray]:
    """The number of connected parts of a graph with these edges, and each node's part."""
    if count == 0:
        return 0, np.zeros(0, dtype=np.int64)
    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(csr_array(links), directed=False)


def lowest_linked(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """For each node of a graph with these edges, the lowest node of its connected part."""
    parts, labels = components(first, second, count)
    lowest = np.full(parts, count)
    np.minimum.at(lowest, labels, np.arange(count))
    return lowest[labels]


def edge_lengths(points: np.ndarray, cells: np.ndarray, edges: object) -> np.ndarray:
    """The lengths (cells, edges) between the given pairs of corners."""
    first, second = np.transpose(np.asarray(edges))
    corners = points.take(cells, axis=0)
    vectors = corners.take(first, axis=1) - corners.take(second, axis=1)
    return np.sqrt(np.einsum("ced,ced->ce", vectors, vectors))


def determinants(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The signed volumes times d!, and 0 where they are lost in rounding."""
    result = np.empty(len(cells))
    for rows in batches(len(cells)):
        corners = points.take(cells[rows].T, axis=0)
        edges = (corners[1:] - corners[0]).transpose(2, 0, 1)
        if cells.shape[1] == 3:
            (a, b), (c, d) = edges[:2]
            terms = [a * d, -b * c]
        else:
            x, y, z = edges
            terms = [x[i] * y[i - 2] * z[i - 1] for i in range(3)]
            terms += [-x[i] * y[i - 1] * z[i - 2] for i in range(3)]
        # Measured against its own terms, so that thin cells along an axis pass.
        total, rounding = sum(terms), 8 * np.finfo(float).eps * sum(map(np.abs, terms))
        result[rows] = np.where(np.abs(total) > rounding, total, 0)
    return result


def orientations(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Whether each simplex is positively oriented. Refuses flat ones."""
    volumes = determinants(points, cells)
    if not volumes.all():
        raise bad_cell(points[:, : cells.shape[1] - 1], cells[np.abs(volumes).argmin()])
    return volumes > 0


def bad_cell(points: np.ndarray, nodes: np.ndarray) -> MeshError:
    """The refusal of a cell that has no volume or cannot be split."""
    corners, different = points[nodes], points[np.unique(nodes)]
    distances = np.linalg.norm(different[:, None] - different, axis=2)
    message = f"the mesh has a degenerate cell: {corners.tolist()}"
    if (distances <= 1e-10 * distances.max()).sum() > len(different):
        return MeshError(f"{message}; some of its nodes coincide, so try merge=True (--merge)")
    extents = np.linalg.svdvals(corners - corners[0])
    if len(nodes) > points.shape[1] + 1 and extents[-1] > 1e-12 * extents[0]:
        return MeshError(f"the cell {corners.tolist()} is folded, or too twisted to be split")
    return MeshError(message)


def places(points: np.ndarray) -> str:
    """The first few of some points, for a message."""
    first = points[np.lexsort(points.T[::-1])[:3]]
    return ", ".join(f"({', '.join(f'{x + 0.0:.9g}' for x in point)})" for point in first)
