"""The rules of newest vertex bisection, as tables.

A cell is an ordered tuple (v_0, ..., v_d) with a kind. Kind g - 1, for g = 1..d, is Maubach's
tag g: bisect v_0 v_g at m into (v_0, ..., v_(g-1), m, v_(g+1), ...) and (v_1, ..., v_g, m,
v_(g+1), ...), both with tag g - 1, or d after 1.

An initial mesh is labelled as by Arnold, Mukherjee and Pouly: every triangle, in 3D every face,
is first cut at its longest edge. Neighbours then agree on their common face whatever the mesh,
at the price of two more kinds of tetrahedra, whose children are ordinary ones with tag 2.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from dolfinx_fosls.mesh.patch import edge_numbers, edges

_MIXED, _OPPOSITE = 3, 4
# For each kind of an initial tetrahedron, the first cuts of the faces that lack v_0 and v_g.
_OUTER_CUTS = {
    2: ((1, 3), (0, 2)),
    1: ((1, 2), (0, 1)),
    _MIXED: ((1, 2), (0, 2)),
    _OPPOSITE: ((1, 2), (1, 2)),
}


@dataclass(frozen=True)
class Rules:
    """Tables by kind and side, in which d + 1 stands for the new vertex or the new facet.

    Attributes:
        edge_end: g, where v_0 v_g is the edge to bisect.
        child_kind: The kind of both children.
        child_vertices: The parent's vertices that make up each child.
        child_facets: The parent's facets in which each child's facets lie.
        child_edges: Each child's edges, among the parent's edges followed by those from each
            of its vertices to the new one.
    """

    edge_end: np.ndarray
    child_kind: np.ndarray
    child_vertices: np.ndarray
    child_facets: np.ndarray
    child_edges: np.ndarray


@cache
def rules(dim: int) -> Rules:
    """The tables for triangles or tetrahedra."""
    new = dim + 1
    ends = list(range(1, dim + 1))
    kinds = [(g - 2) % dim for g in ends]
    children = [
        [[*range(side, g + side), new, *range(g + 1, dim + 1)] for side in (0, 1)] for g in ends
    ]
    if dim == 3:
        ends, kinds = [*ends, 3, 3], [*kinds, 1, 1]
        children += [[[0, 1, 2, new], [1, 3, 2, new]], [[1, 0, 2, new], [1, 3, 2, new]]]
    facets = [
        [
            [{new: lost, kept: new}.get(vertex, vertex) for vertex in child]
            for child, kept, lost in zip(pair, (0, g), (g, 0), strict=True)
        ]
        for pair, g in zip(children, ends, strict=True)
    ]
    numbers = np.pad(edge_numbers(dim), (0, 1))
    numbers[new, :new] = numbers[:new, new] = len(edges(dim)) + np.arange(new)
    vertices, (low, high) = np.array(children), np.transpose(edges(dim))
    child_edges = numbers[vertices[..., low], vertices[..., high]]
    return Rules(np.array(ends), np.array(kinds, np.int8), vertices, np.array(facets), child_edges)


def initial_labels(
    points: np.ndarray, cells: np.ndarray, first: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's vertex order for bisection (a permutation) and its kind.

    Both follow from the cell's coordinates alone, so ranks agree without communication. The
    edges that are `first`, (cells, edges), count as longer than all others.
    """
    dim = points.shape[1]
    position = np.empty(len(points), np.int64)
    position[np.lexsort(points.T[::-1])] = np.arange(len(points))
    sorted_corners = np.sort(position.take(cells) * 4 + np.arange(dim + 1), axis=1)
    by_position = (sorted_corners & 3).astype(np.int8)
    ordered = np.empty_like(points, order="C")
    ordered[position] = points
    corners = [ordered.take(corner, axis=0) for corner in sorted_corners.T >> 2]

    # Lengths that agree to 9 digits tie, so that rounding does not decide; position does.
    priority = {}
    for index, (i, j) in enumerate(edges(dim)[::-1]):
        edge = corners[i] - corners[j]
        squared = np.asarray(sum(component * component for component in edge.T))
        priority[i, j] = (squared.view(np.int64) + (1 << 21)) >> 22 << 3 | index
        if first is not None:
            own = edge_numbers(dim)[by_position[:, i], by_position[:, j]]
            priority[i, j][first[np.arange(len(cells)), own]] += 1 << 50
    code = np.zeros(len(cells), np.int64)
    for face in itertools.combinations(range(dim + 1), 3):
        a, b, c = (priority[edge] for edge in itertools.combinations(face, 2))
        code = code * 6 + (np.maximum(np.maximum(a, b), c) & 7)
    orders, kinds = _labels_by_cuts(dim)
    return np.take_along_axis(by_position, orders.take(code, axis=0), axis=1), kinds[code]


@cache
def _labels_by_cuts(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The vertex order and kind for each choice of a first cut on every face, coded in base 6."""
    orders, kinds = np.zeros((6**4, dim + 1), np.int8), np.zeros(6**4, np.int8)
    for kind in _OUTER_CUTS if dim == 3 else [1]:
        g = rules(dim).edge_end[kind]
        for order in reversed(list(itertools.permutations(range(dim + 1)))):
            code = 0
            for face in itertools.combinations(range(dim + 1), 3):
                has_first, has_end = order[0] in face, order[g] in face
                i, j = (0, g) if has_first and has_end else _OUTER_CUTS[kind][has_first]
                low, high = sorted((order[i], order[j]))
                code = code * 6 + edges(dim)[::-1].index((low, high))
            orders[code], kinds[code] = order, kind
    return orders, kinds
