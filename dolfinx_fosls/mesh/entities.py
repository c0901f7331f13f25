"""The vertices, edges and facets of cells, by their local numbers."""

import dolfinx
import numpy as np

from dolfinx_fosls.mesh.groups import shared_values


def cell_entities(mesh: dolfinx.mesh.Mesh, dim: int) -> np.ndarray:
    """Each cell's vertices, edges or facets, in the order of Basix. Collective."""
    topology = mesh.topology
    topology.create_entities(dim)
    count = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dim)
    return topology.connectivity(topology.dim, dim).array.reshape(-1, count)


def owned_cell_entities(mesh: dolfinx.mesh.Mesh, dim: int) -> np.ndarray:
    """The rows of `cell_entities` that belong to owned cells."""
    return cell_entities(mesh, dim)[: mesh.topology.index_map(mesh.topology.dim).size_local]


def with_ghosts(mesh: dolfinx.mesh.Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    """The entities that any rank lists, as sorted local indices. Collective."""
    return np.flatnonzero(shared_values(mesh, dim, entities, 1) == 1).astype(np.int32)
