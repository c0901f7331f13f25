"""From a file's elements to cells, facets and groups, with the checks that all formats share."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.common.parallel import on_root
from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.arrays import Group, domain_from_arrays
from dolfinx_fosls.mesh.cells.cuts import describe_cuts
from dolfinx_fosls.mesh.cells.merging import Merge, check_merge, merged_nodes
from dolfinx_fosls.mesh.cells.second_order import edge_middles
from dolfinx_fosls.mesh.cells.shapes import Shape
from dolfinx_fosls.mesh.cells.sides import lone_sides
from dolfinx_fosls.mesh.cells.simplices import (
    are_proper,
    belong_to,
    first_listings,
    marks,
    unique_rows,
)
from dolfinx_fosls.mesh.cells.splitting import Cells, Splitter
from dolfinx_fosls.mesh.domain import Domain
from dolfinx_fosls.mesh.exchange import ranges
from dolfinx_fosls.mesh.groups import encode_groups
from dolfinx_fosls.mesh.reading.grouping import add_node_sets, tagged_groups
from dolfinx_fosls.mesh.reading.raw import NO_GROUP, Block, Floats, Ints, RawMesh

_PLANAR = 1e-8  # Variation in z, relative to the mesh's size, that counts as rounding.


@dataclass
class CleanMesh:
    """The arguments of `domain_from_arrays`, and how many cells of each shape were split."""

    points: Floats
    cells: Ints
    cell_groups: list[Group]
    facet_groups: list[Group]
    edge_groups: list[Group]
    point_groups: list[Group]
    split: dict[str, int] = field(default_factory=dict)
    curved_edges: Ints | None = None
    curved_midpoints: Floats | None = None


def domain_from_raw(
    comm: MPI.Comm, read: Callable[[], RawMesh], *, curved: bool = False, merge: Merge = None
) -> tuple[Domain, list[str]]:
    """The Domain of what `read` returns on rank 0, and the warnings about it. Collective."""
    check_merge(merge)

    def cleaned() -> tuple[dict[str, Any], tuple[dict[str, int], list[str]]]:
        raw = read()
        arguments = vars(clean(raw, curved=curved, merge=merge))
        split = arguments.pop("split")
        return {k: v for k, v in arguments.items() if v is not None}, (split, raw.warnings)

    arguments, notes = on_root(comm, cleaned) or ({"points": None, "cells": None}, None)
    domain = domain_from_arrays(comm, **arguments)
    # On every rank, or a filter that turns warnings into errors would strand the others.
    domain.split_cells, remarks = comm.bcast(notes)
    return domain, remarks


def clean(raw: RawMesh, *, curved: bool = False, merge: Merge = None) -> CleanMesh:
    """Check `raw` and reduce it to simplices and their groups. Adds to `raw.warnings`."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise MeshError(
            "it holds no triangles or tetrahedra, nor other cells of two or three dimensions "
            "(Gmsh saves only what is in a physical group, so give the domain one too)"
        )
    points, node_sets = _coordinates(raw.points, blocks, dim), raw.node_sets
    if merge:
        first = merged_nodes(points, _corners(blocks, dim), merge)
        blocks = [b for b in (_renumbered(block, first) for block in blocks) if len(b.nodes)]
        node_sets = {name: first[nodes] for name, nodes in node_sets.items()}

    # A cell is listed once for each of its groups. Keep the file's order.
    whole, listings = [], []
    for shape, listed in _corners(blocks, dim):
        first, which = first_listings(listed)
        whole.append((shape, listed if len(first) == len(listed) else listed[first]))
        listings.append((shape, which, _tags(blocks, shape)))
    splitter = Splitter(points, whole)
    cells, members, tags, split = _joined(splitter, listings, raw.warnings)
    points = splitter.points
    boundary = lone_sides(points, cells)
    if not len(boundary):
        raise MeshError("the cells overlap: the mesh has no boundary")

    facets, facet_tags = _lower(splitter, blocks, dim - 1)
    attached = belong_to(facets, cells, len(points))
    if not attached.all():
        raw.warnings.append(
            f"{(~attached).sum()} of its {'lines' if dim == 2 else 'triangles'} are no cell's "
            "side and were left out; is a region missing from the file?"
        )
    mesh = CleanMesh(
        points,
        cells,
        tagged_groups(raw.names, dim, members, tags),
        tagged_groups(raw.names, dim - 1, facets[attached], facet_tags[attached]),
        tagged_groups(raw.names, 1, *_lower(splitter, blocks, 1)) if dim == 3 else [],
        tagged_groups(raw.names, 0, *_lower(splitter, blocks, 0)),
        split,
    )
    named = any(name for _, name, _ in mesh.cell_groups + mesh.facet_groups)
    if any(at in (dim, dim - 1) and name for (at, _), name in raw.names.items()) and not named:
        raw.warnings.append(
            "it names groups, but no element is in one "
            "(Gmsh's format 2.2 loses them with Mesh.SaveAll=1; use 4.1)"
        )
    add_node_sets(mesh, node_sets, raw.node_set_numbers, boundary[:, :-1], whole)
    if merge is not False:
        raw.warnings += describe_cuts(points, boundary, [rows for *_, rows in mesh.facet_groups])
    higher = [b for b in blocks if b.dim == dim and b.nodes.shape[1] > b.shape.corners]
    if curved:
        _keep_curves(mesh, boundary, higher)
    straight = mesh.curved_edges is None or not len(mesh.curved_edges)
    if higher and straight:
        advice = "only second-order cells can be followed" if curved else "curved=True follows them"
        raw.warnings.append(
            f"its higher-order cells were straightened: only their corners are used ({advice})"
        )
    elif curved and straight:
        raw.warnings.append(
            "it has no second-order nodes for curved=True to follow, so its facets stay flat; "
            "save it with second-order cells, or give the shape to Domain.follow"
        )
    return mesh


def _corners(blocks: list[Block], dim: int) -> Cells:
    """The corners of the elements of one dimension, shape by shape."""
    by_shape: dict[Shape, list[Ints]] = {}
    for block in (block for block in blocks if block.dim == dim):
        by_shape.setdefault(block.shape, []).append(block.nodes[:, : block.shape.corners])
    return [(shape, _chained(rows)) for shape, rows in by_shape.items()]


def _chained(parts: list[Ints]) -> Ints:
    """Concatenate without copying a single part, which may be large."""
    return np.asarray(parts[0] if len(parts) == 1 else np.concatenate(parts), np.int64)


def _tags(blocks: list[Block], shape: Shape) -> Ints:
    return np.concatenate(
        [np.broadcast_to(block.tags, len(block.nodes)) for block in blocks if block.shape == shape]
    )


def _renumbered(block: Block, numbers: Ints) -> Block:
    nodes, corners = block.nodes.copy(), block.shape.corners
    nodes[:, :corners] = numbers[nodes[:, :corners]]
    # A simplex between duplicates closes up.
    kept = are_proper(nodes[:, :corners]) | (not block.shape.is_simplex)
    return replace(block, nodes=nodes[kept], tags=np.broadcast_to(block.tags, len(nodes))[kept])


def _joined(
    splitter: Splitter, listings: list[tuple[Shape, Ints, Ints]], warnings: list[str]
) -> tuple[Ints, Ints, Ints, dict[str, int]]:
    """All simplices, pairs of a simplex and a tag, and the numbers of cells that were split.

    `listings` holds for each shape the cell and the tag of each row in the file.
    """
    cells: list[Ints] = []
    members, tags, split, empty = [], [], Counter[str](), 0
    for (shape, which, own), (simplices, parents) in zip(listings, splitter.simplices, strict=True):
        counts = np.bincount(parents, minlength=which.max() + 1)
        starts = sum(map(len, cells)) + np.cumsum(counts) - counts
        tagged = which[own != NO_GROUP]
        members.append(ranges(starts[tagged], counts[tagged]))
        tags.append(own[own != NO_GROUP].repeat(counts[tagged]))
        cells.append(simplices)
        empty += int((counts == 0).sum())
        if not shape.is_simplex:
            split[shape.plural] += int((counts > 0).sum())
    if not sum(map(len, cells)):
        raise MeshError("all its cells are degenerate: their nodes coincide")
    if empty:
        warnings.append(f"{empty} of its cells have too few different nodes and were left out")
    return _chained(cells), _chained(members), _chained(tags), dict(+split)


def _lower(splitter: Splitter, blocks: list[Block], dim: int) -> tuple[Ints, Ints]:
    """The simplices of the listed facets, edges or points, and the tag of each."""
    simplices, tags = [np.empty((0, dim + 1), np.int64)], [np.empty(0, np.int64)]
    for shape, corners in _corners(blocks, dim):
        parts, parents = splitter.split(shape, corners)
        # The collapsed side of a cell is no facet, and nothing is lost with it.
        proper = are_proper(parts)
        simplices.append(parts[proper])
        tags.append(_tags(blocks, shape)[parents[proper]])
    return np.concatenate(simplices), np.concatenate(tags)


def _keep_curves(mesh: CleanMesh, boundary: Ints, higher: list[Block]) -> None:
    """Note the middles of the edges on the boundary, in facet groups and between regions."""
    # Cells of different regions get different nodes, so that their interfaces come apart.
    regions = np.unique(encode_groups(len(mesh.cells), mesh.cell_groups)[0], return_inverse=True)[1]
    if regions.any():
        count = len(mesh.points)
        nodes, cells = np.unique(mesh.cells + count * regions[:, None], return_inverse=True)
        boundary = nodes[lone_sides(mesh.points[nodes % count], cells)] % count
    facets = np.concatenate([boundary[:, :-1], *(rows for *_, rows in mesh.facet_groups)])
    edges = unique_rows(facets[:, list(combinations(range(facets.shape[1]), 2))].reshape(-1, 2))
    second = [(b.shape, b.nodes) for b in higher if b.nodes.shape[1] in b.shape.quadratic]
    for _, nodes in second:
        _check_defined(nodes, len(mesh.points))
    mesh.curved_edges, mesh.curved_midpoints = edge_middles(mesh.points, second, edges)
    if not np.isfinite(mesh.curved_midpoints).all():
        raise MeshError("it has NaN or infinite coordinates in the middle of an edge")


def _check_defined(nodes: Ints, count: int) -> None:
    if not 0 <= nodes.min() <= nodes.max() < count:
        raise MeshError(f"node {nodes[(nodes < 0) | (nodes >= count)][0]} is used but not defined")


def _coordinates(points: Floats, blocks: list[Block], dim: int) -> Floats:
    """The coordinates without a constant z."""
    corners = [(block.dim, block.nodes[:, : block.shape.corners]) for block in blocks]
    for _, nodes in corners:
        _check_defined(nodes, len(points))
    used = points[marks(len(points), *(nodes for own, nodes in corners if own == dim))]
    if not np.isfinite(used).all():
        bad = used[~np.isfinite(used).all(axis=1)][0]
        raise MeshError(f"it has NaN or infinite coordinates, as in the node {bad.tolist()}")
    if points.shape[1] < dim:
        raise MeshError(f"its nodes have {points.shape[1]} coordinates, but its cells need {dim}")
    if points.shape[1] > dim:
        z = used[:, 2]
        rounding = _PLANAR * np.ptp(used, axis=0).max() + 8 * np.spacing(np.abs(z).max())
        if np.ptp(z) > rounding:
            raise MeshError(
                f"its cells form a surface in 3D (z runs from {z.min():g} to {z.max():g}); "
                "a 2D mesh must lie in a plane of constant z, and a 3D mesh needs solid cells"
            )
    return np.ascontiguousarray(points[:, :dim], np.float64)
