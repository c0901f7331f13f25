"""Grids of quadrilaterals and hexahedra, cut into other shapes, and Domains of them."""

import numpy as np
from mesh_checks import WORLD

from dolfinx_fosls.mesh.cells.shapes import HEXAHEDRON, PRISM, PYRAMID, QUADRILATERAL
from dolfinx_fosls.mesh.reading.cleaning import domain_from_raw
from dolfinx_fosls.mesh.reading.raw import Block, RawMesh

CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])


def grid(*divisions):
    """The points and the quadrilaterals or hexahedra of the unit square or cube."""
    dim, shape = len(divisions), np.add(divisions, 1)
    points = np.indices(shape).reshape(dim, -1).T / divisions
    corners = np.indices(divisions).reshape(dim, -1, 1) + CUBE[: 2**dim, :dim].T[:, None]
    return points, np.ravel_multi_index(tuple(corners), shape)


def boxes(cells, tags=1):
    return Block.of(QUADRILATERAL if cells.shape[1] == 4 else HEXAHEDRON, cells, tags)


def prisms(hexahedra, tags=1):
    return Block.of(PRISM, hexahedra[:, [0, 1, 2, 4, 5, 6, 0, 2, 3, 4, 6, 7]].reshape(-1, 6), tags)


def pyramids(points, hexahedra, tags=1):
    """More points, and six pyramids for each hexahedron."""
    apexes = len(points) + np.arange(len(hexahedra)).repeat(6)
    nodes = np.column_stack([hexahedra[:, HEXAHEDRON.sides].reshape(-1, 4), apexes])
    return np.vstack([points, points[hexahedra].mean(axis=1)]), Block.of(PYRAMID, nodes, tags)


def shaken(points, amount, rng):
    """The points moved at random, but within the faces of the unit box."""
    return points + rng.uniform(-amount, amount, points.shape) * (points % 1 != 0)


def shuffled(points, blocks, rng):
    """The same mesh in another numbering."""
    order = rng.permutation(len(points))
    numbers = np.argsort(order)
    return points[order], [Block.of(b.shape, numbers[b.nodes], b.tags) for b in blocks]


def build(points, blocks, *, comm=WORLD, merge=None, **contents):
    """The Domain of a file with these contents, and the warnings about it."""
    raw = RawMesh(np.asarray(points, float), list(blocks), **contents)
    return domain_from_raw(comm, lambda: raw, merge=merge)
