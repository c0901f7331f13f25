"""Giving a straight mesh a true shape, from a projection or from a file's second-order nodes."""

from collections.abc import Sequence

import dolfinx
import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.mesh.curved.nodes import FLAT, QUADRATIC, Nodes
from dolfinx_fosls.mesh.curved.projection import Projection, check_projection, project_nodes
from dolfinx_fosls.mesh.entities import owned_cell_entities
from dolfinx_fosls.mesh.groups import UNTAGGED, Sharing, num_local
from dolfinx_fosls.mesh.patch import edges
from dolfinx_fosls.mesh.sizes import CellSizes

type Data = dict[str, np.ndarray]

# A bend is a file's rounding if it is below both shares: of the coordinates, and of the edge.
_DIGITS, _SLIGHT = 1e-6, 1e-4


def straight_shape(mesh: dolfinx.mesh.Mesh, data: Data) -> Data:
    """The data of a mesh that is its own true shape, given that of its groups. Collective."""
    dim, facets = mesh.topology.dim, owned_cell_entities(mesh, mesh.topology.dim - 1)
    sides = np.bincount(facets.ravel(), minlength=num_local(mesh, dim - 1))
    Sharing(mesh, dim - 1).combine(sides, np.add)
    is_wall = sides[facets] == 1
    if "cell_values" in data:
        is_wall |= between(mesh, data["cell_values"])[facets]
    if "facet_values" in data:
        is_wall |= data["facet_values"] != UNTAGGED
    return {
        "lags": np.zeros((len(facets), dim + 1, dim)),
        "bulges": np.zeros((len(facets), len(edges(dim)), dim)),
        "walls": np.where(is_wall, np.int32(FLAT), np.int32(UNTAGGED)),
        "volumes": CellSizes(mesh).volume,
    }


def between(mesh: dolfinx.mesh.Mesh, values: np.ndarray) -> np.ndarray:
    """Whether the owned cells' integers differ across each local facet. Collective."""
    dim, values = mesh.topology.dim, values.astype(np.int64)
    facets = owned_cell_entities(mesh, dim - 1)
    extremes = np.full((num_local(mesh, dim - 1), 2), -(2**32))
    np.maximum.at(extremes, facets, np.column_stack([values, -values])[:, None])
    Sharing(mesh, dim - 1).combine(extremes, np.maximum)
    return extremes.sum(axis=1) > 0


def quadratic_shape(mesh: dolfinx.mesh.Mesh, data: Data, bulges: np.ndarray) -> Data:
    """The data of a mesh whose cells' edges bulge so; none if all are straight. Collective."""
    shape = straight_shape(mesh, data) | {"bulges": bulges}
    nodes = Nodes(mesh, data | shape)
    lines = np.unique(nodes.of_cells[:, nodes.dim + 1 :][bulges.any(axis=2)])
    ends = nodes.points[nodes.ends[lines]]
    noise = _noise(ends, np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1))
    nodes.offsets[lines[nodes.bends(lines) <= noise]] = 0
    if not any_rank(mesh.comm, nodes.offsets.any()):
        return {}
    curved = nodes.rises() > _noise(nodes.points[nodes.of_sides], nodes.diameters())
    shape["walls"][nodes.cell[curved], nodes.facet[curved]] = QUADRATIC
    return shape | nodes.displacement()


def _noise(points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.minimum(_DIGITS * np.abs(points).max(axis=(1, 2)), _SLIGHT * sizes)


def followed_shape(
    mesh: dolfinx.mesh.Mesh,
    data: Data,
    facets: np.ndarray,
    projections: Sequence[Projection | None],
    part: str,
) -> Data:
    """The data once `facets`, called `part` in messages, follow the last projection. Collective."""
    data = data if "walls" in data else data | straight_shape(mesh, data)
    number, project = len(projections) - 1, projections[-1]
    assert project is not None
    chosen = np.isin(owned_cell_entities(mesh, mesh.topology.dim - 1), facets)
    data = data | {"walls": np.where(chosen, np.int32(number), data["walls"])}
    nodes = Nodes(mesh, data)
    check_projection(nodes, number, project, part)
    # Afresh where it meets an earlier shape, which took these facets for flat.
    nodes.offsets[nodes.highest(nodes.shape) == number] = 0
    project_nodes(nodes, projections)
    return data | nodes.displacement()
