"""Where each cell stands in the forest of all bisections of an initial mesh.

A cell's key is a string of bits: the number of its initial cell along a space-filling curve,
then one bit a bisection. An ancestor's key is a prefix of it, so two meshes of one family can be
matched without those in between. Refined meshes hold their cells in the order of the keys, cut
into one run a rank.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_fosls.mesh.bisection.rules import initial_labels
from dolfinx_fosls.mesh.exchange import Route, offset
from dolfinx_fosls.mesh.patch import bounding_box, midpoints, morton_codes


@dataclass(frozen=True)
class Lineage:
    """The place of a mesh's owned cells in the forest.

    Attributes:
        family: A checksum of the initial mesh.
        key: The bits, from the left, in (cells, words) uint64. All ranks use as many words.
        depth: How many of them count.
        kind: See `_rules`.
        order: For an initial mesh, the permutation that puts each cell's vertices in bisection
            order. None for a refined mesh, whose cells and vertices are in order.
    """

    family: int
    key: np.ndarray
    depth: np.ndarray
    kind: np.ndarray
    order: np.ndarray | None = None


# By mesh and not by Domain, because a Function knows only its mesh.
_LINEAGES: WeakKeyDictionary[dolfinx.mesh.Mesh, Lineage] = WeakKeyDictionary()
# The further families, by their checksums, that an initial mesh has founded for curved shapes.
_RELABELLED: WeakKeyDictionary[dolfinx.mesh.Mesh, dict[int, Lineage]] = WeakKeyDictionary()


def lineage_of(mesh: dolfinx.mesh.Mesh) -> Lineage:
    """The lineage of a refined mesh; any other mesh founds a family. Collective."""
    if mesh not in _LINEAGES:
        _LINEAGES[mesh] = _found_family(mesh)
    return _LINEAGES[mesh]


def relabelled(mesh: dolfinx.mesh.Mesh, first: np.ndarray) -> Lineage:
    """The lineage of an initial mesh in which some edges are cut `first`. Collective."""
    plain, geometry = lineage_of(mesh), mesh.geometry
    points = np.ascontiguousarray(geometry.x[:, : geometry.dim])
    order, kind = initial_labels(points, geometry.dofmaps[0][: len(first)], first)
    changed = (order != plain.order).any(axis=1) | (kind != plain.kind)
    change = mesh.comm.allreduce(int(_scramble(~plain.key[changed, 0]).sum()))
    result = replace(plain, family=(plain.family + change) % 2**64, kind=kind, order=order)
    _RELABELLED.setdefault(mesh, {})[result.family] = result
    return result


def lineage_in(mesh: dolfinx.mesh.Mesh, family: int) -> Lineage | None:
    """The mesh's place in that family, if it has one. Collective."""
    plain = lineage_of(mesh)
    return plain if plain.family == family else _RELABELLED.get(mesh, {}).get(family)


def is_refined(mesh: dolfinx.mesh.Mesh) -> bool:
    """Whether `mesh` came from `refine` or from a checkpoint."""
    return mesh in _LINEAGES and _LINEAGES[mesh].order is None


def record_lineage(mesh: dolfinx.mesh.Mesh, family: int, data: dict[str, np.ndarray]) -> None:
    """Declare `mesh` a refined one, with the keys, depths and kinds in a Patch's data."""
    _LINEAGES[mesh] = Lineage(family, data["key"], data["depth"], data["kind"])


def _found_family(mesh: dolfinx.mesh.Mesh) -> Lineage:
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    points = np.ascontiguousarray(mesh.geometry.x[:, : mesh.geometry.dim])
    cells = mesh.geometry.dofmaps[0][: cell_map.size_local]
    order, kind = initial_labels(points, cells)
    in_order = np.take_along_axis(cells, order, axis=1)
    codes = morton_codes(midpoints(points, in_order), bounding_box(mesh))
    vertex_hashes = np.zeros(len(points), np.uint64)
    for coordinate in (points + 0.0).view(np.uint64).T:
        vertex_hashes = _scramble(vertex_hashes + coordinate)
    hashes = np.asarray(sum(vertex_hashes.take(corner) for corner in cells.T))
    roots = _sorted_positions(mesh.comm, codes, hashes).astype(np.uint64)
    family = mesh.comm.allreduce(int(_scramble(hashes + roots).sum())) % 2**64
    bits = cell_map.size_global.bit_length()
    key = (roots << np.uint64(64 - bits))[:, None]
    return Lineage(family, key, np.full(len(cells), bits, np.int16), kind, order)


def _scramble(values: np.ndarray) -> np.ndarray:
    """Mix the bits of uint64 values, by shifts and odd factors."""
    for factor in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
        values = (values ^ (values >> np.uint64(32))) * np.uint64(factor)
    return values ^ (values >> np.uint64(32))


def _sorted_positions(comm: MPI.Comm, codes: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """Each code's position among those of all ranks, by a sample sort."""
    stride = max(comm.allreduce(len(codes)) // (32 * comm.size), 1)
    samples = np.sort(np.concatenate(comm.allgather(np.sort(codes)[::stride])))
    splitters = samples[len(samples) * np.arange(1, comm.size) // comm.size]
    route = Route(comm, np.searchsorted(splitters, codes, side="right"))
    codes, ties = route.send(codes), route.send(ties)
    order = np.argsort(codes)
    if not np.diff(codes[order]).all():
        order = np.lexsort((ties, codes))
    positions = np.empty(len(codes), np.int64)
    positions[order] = np.arange(len(codes)) + offset(comm, len(codes))
    return route.reply(positions)


def widened(key: np.ndarray, words: int) -> np.ndarray:
    """The same keys in at least `words` words."""
    return key if key.shape[1] >= words else np.pad(key, ((0, 0), (0, words - key.shape[1])))


def comparable(key: np.ndarray) -> np.ndarray:
    """One sortable item a key."""
    if key.shape[1] == 1:
        return key[:, 0]
    return key.astype(">u8", order="C").view(f"S{8 * key.shape[1]}")[:, 0]


def key_order(key: np.ndarray) -> np.ndarray:
    """The permutation that sorts keys; quick where they form long ascending runs."""
    return np.argsort(comparable(key), kind="stable")


def last_descendant(key: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """The highest key that starts with each given one."""
    used = np.clip(depth[:, None] - 64 * np.arange(key.shape[1]), 0, 64)
    return key | _TAILS[used]


_TAILS = np.array([2 ** (64 - used) - 1 for used in range(65)], np.uint64)


def bit_location(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The word and the mask of a key's bit."""
    return position >> 6, np.uint64(1) << (63 - (position & 63)).astype(np.uint64)
