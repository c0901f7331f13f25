"""How far the straight walls still are from the true shape."""

import math
from dataclasses import dataclass

import dolfinx
import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.mesh.curved.nodes import FLAT, Nodes, facet_nodes
from dolfinx_fosls.mesh.curved.projection import ROUNDING
from dolfinx_fosls.mesh.patch import edges


@dataclass(frozen=True)
class Gaps:
    """Between each owned cell's facets and the true boundary or interface.

    Attributes:
        distance: The largest.
        volume: About how much lies between the two.
    """

    distance: np.ndarray
    volume: np.ndarray


def measure_gaps(mesh: dolfinx.mesh.Mesh, data: dict[str, np.ndarray]) -> Gaps | None:
    """The gaps at the nodes, about where they are widest; None if no rank has any. Collective."""
    nodes = Nodes(mesh, data)
    dim, curved = nodes.dim, nodes.shape != FLAT
    rises = nodes.rises() * curved
    if dim == 3:
        # A group may also have a curved outline within a flat wall.
        lines = nodes.of_sides[:, dim:]
        outline = nodes.on_borders() & (nodes.highest(curved) <= 0)
        rises = np.maximum(rises, (nodes.bends(lines) * outline[lines]).max(axis=1))
    rises *= rises > 4 * ROUNDING * np.abs(nodes.points[nodes.of_sides]).max(axis=(1, 2))
    if not any_rank(mesh.comm, rises.any()):
        return None
    areas = np.linalg.norm(nodes.normals, axis=1) / math.factorial(dim - 1)
    distance = np.zeros(len(nodes.cells))
    np.maximum.at(distance, nodes.cell, rises)
    # Two thirds, as under a parabola.
    return Gaps(distance, np.bincount(nodes.cell, 2 / 3 * rises * areas, len(distance)))


def true_places(
    mesh: dolfinx.mesh.Mesh, data: dict[str, np.ndarray], cells: np.ndarray, facets: np.ndarray
) -> np.ndarray:
    """Where the nodes of a facet of each of some owned cells belong, the vertices first."""
    dim = mesh.topology.dim
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :dim] + data["lags"][cells]
    middles = corners[:, edges(dim)].mean(axis=2) + data["bulges"][cells]
    nodes = np.concatenate([corners, middles], axis=1)
    return nodes[np.arange(len(cells))[:, None], facet_nodes(dim)[facets]]
