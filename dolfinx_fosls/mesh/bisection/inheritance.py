"""How the data on a cell's vertices, edges and facets passes to its two children."""

from collections.abc import Iterator

import numpy as np

from dolfinx_fosls.mesh.bisection.rules import rules
from dolfinx_fosls.mesh.groups import UNTAGGED
from dolfinx_fosls.mesh.patch import PER_EDGE, PER_FACET, edge_numbers


def inherited(
    parent: dict[str, np.ndarray], midpoints: np.ndarray
) -> Iterator[tuple[str, list[np.ndarray]]]:
    """The name of each such array, and its rows for the first and for the second children."""
    count, dim = len(midpoints), parent["vertices"].shape[1] - 1
    table, kind = rules(dim), parent["kind"].astype(np.intp)
    for name, added in _on_new_entities(parent, midpoints, table.edge_end[kind]):
        choice = table.child_facets if name in PER_FACET else table.child_vertices
        choice = table.child_edges if name in PER_EDGE else choice
        extended = np.concatenate([parent[name], added], axis=1)
        starts = extended.shape[1] * np.arange(count)[:, None]
        flat = extended.reshape(-1, *extended.shape[2:])
        sides = (choice[:, side].take(kind, axis=0) + starts for side in (0, 1))
        yield name, [flat.take(side, axis=0) for side in sides]


def _on_new_entities(
    parent: dict[str, np.ndarray], midpoints: np.ndarray, end: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """The data of the new vertex, of the new facet, or of the edges that end in the new vertex."""
    count, corners = parent["vertices"].shape
    yield "vertices", midpoints[:, None]
    for name in parent.keys() & {"point_values", *PER_FACET}:
        yield name, np.full((count, 1), UNTAGGED, np.int32)
    rows, numbers = np.arange(count), edge_numbers(corners - 1)
    halved = numbers[0, end]
    if "edge_values" in parent:
        values = np.full((count, corners), UNTAGGED, np.int32)
        values[:, 0] = values[rows, end] = parent["edge_values"][rows, halved]
        yield "edge_values", values
    if "bulges" in parent:
        # A bulge is a quadratic form of the edge. Both formulas are symmetric in the halved
        # edge's ends, so that neighbours get the same bits.
        lags, bulges = parent["lags"], np.pad(parent["bulges"], ((0, 0), (0, 1), (0, 0)))
        own = bulges[rows, halved]
        yield "lags", ((lags[:, 0] + lags[rows, end]) / 2 + own)[:, None]
        to_ends = bulges[:, numbers[0]] + bulges[rows[:, None], numbers[end]]
        yield "bulges", to_ends / 2 - own[:, None] / 4
