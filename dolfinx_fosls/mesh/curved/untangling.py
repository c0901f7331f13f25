"""Moving the vertices of a new mesh to their true places, as far as its cells stay sound."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import warn
from dolfinx_fosls.mesh.curved.nodes import Nodes, facet_nodes, facet_normals
from dolfinx_fosls.mesh.curved.projection import Projection, project_nodes

# Shares of a cell's natural volume, which it would have had no vertex ever moved. So squeezing
# does not add up over the levels.
SQUEEZED, _CRUSHED, _LEAST = 0.25, 0.04, 0.02
_PUSHES = 100
_HALVINGS = 6


def settle(
    mesh: dolfinx.mesh.Mesh, data: dict[str, np.ndarray], projections: Sequence[Projection | None]
) -> None:
    """Move the vertices of a mesh without ghost cells, and update its cells' data. Collective."""
    nodes = Nodes(mesh, data)
    project_nodes(nodes, projections)
    wanted, bound = nodes.offsets[: nodes.num_vertices], nodes.bound()[: nodes.num_vertices]
    cells = _Cells(nodes, data["volumes"])
    moves = cells.pushed(wanted.copy(), ~bound, SQUEEZED)
    # A cell whose vertices are all on walls survives only if those stay a little off the shape.
    moves = cells.held_back(cells.pushed(moves, np.ones_like(bound), _CRUSHED))
    mesh.geometry.x[mesh.geometry.dofmaps[0], : nodes.dim] += moves.take(nodes.cells, axis=0)
    lags = (wanted - moves) * bound[:, None]
    data |= nodes.displacement(lags)
    _warn_if_stuck(nodes, lags)


def _warn_if_stuck(nodes: Nodes, lags: np.ndarray) -> None:
    """Of a vertex that lags by more than its facet's size, which finer cells will not cure."""
    vertices = nodes.of_sides[:, : nodes.dim]
    stuck = vertices[np.linalg.norm(lags[vertices], axis=2) > nodes.diameters()[:, None]]
    if point := nodes.comm.allreduce(max(nodes.points[stuck].tolist(), default=[]), MPI.MAX):
        where = ", ".join(f"{coordinate:.3g}" for coordinate in point)
        warn(
            f"the mesh cannot follow its curved shape near ({where}), where cells would fold, so "
            "the error stops falling; if the shape does not cross another boundary there, start "
            "from a mesh that is finer along it"
        )


class _Cells:
    """The owned cells' volumes as the vertices move. No result depends on the ranks."""

    def __init__(self, nodes: Nodes, volumes: np.ndarray) -> None:
        self._nodes, self._cells, self._volumes = nodes, nodes.cells, volumes

    def pushed(self, moves: np.ndarray, free: np.ndarray, least: float) -> np.ndarray:
        """Let the free vertices of cells below a share yield, and then their neighbours'."""
        nodes, dim = self._nodes, self._nodes.dim
        changed, freedom = moves.any(axis=1), None
        for _ in range(_PUSHES):
            cells, corners, units = self._around(changed, moves)
            shares = signed_volumes(corners) / units
            low = shares < least
            if not any_rank(nodes.comm, low.any()):
                break
            freedom = nodes.freedom(free) if freedom is None else freedom
            cells, slopes = cells[low], volume_slopes(corners[low]) / units[low, None, None]
            allowed = np.einsum("cvij,cvj->cvi", freedom[cells], slopes)
            # The second term keeps the step short where the free directions hardly help.
            steepness = (allowed**2).sum(axis=(1, 2)) + 0.02 * (slopes**2).sum(axis=(1, 2))
            steps = allowed * ((1.6 * least - shares[low]) / steepness)[:, None, None]
            # The longest step each way, which unlike a sum does not depend on the cells' order.
            extremes = np.zeros((len(moves), 2 * dim))
            np.maximum.at(extremes, cells, np.concatenate([steps, -steps], axis=2))
            nodes.vertex_sharing.combine(extremes, np.maximum)
            changed = extremes.any(axis=1)
            step = extremes[changed, :dim] - extremes[changed, dim:]
            moves[changed] += np.einsum("vij,vj->vi", freedom[changed], step)
        return moves

    def held_back(self, moves: np.ndarray) -> np.ndarray:
        """Shorten the moves of the vertices of cells that would collapse, if need be to nothing."""
        changed, halvings = moves.any(axis=1), np.zeros(len(moves), int)
        while any_rank(self._nodes.comm, changed.any()):
            cells, corners, units = self._around(changed, moves)
            changed = np.zeros(len(moves), bool)
            changed[cells[~(signed_volumes(corners) / units >= _LEAST)]] = True
            self._nodes.vertex_sharing.combine(changed, np.maximum)
            changed &= moves.any(axis=1)
            halvings += changed
            moves[changed] = np.where(halvings[changed, None] > _HALVINGS, 0, moves[changed] / 2)
        return moves

    def _around(self, vertices: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, ...]:
        """The cells at some vertices, their moved corners, and their signed natural volumes."""
        rows = np.flatnonzero(np.logical_or.reduce([vertices.take(c) for c in self._cells.T]))
        cells = self._cells.take(rows, axis=0)
        corners = self._nodes.points.take(cells, axis=0)
        units = np.copysign(self._volumes[rows], signed_volumes(corners))
        return cells, corners + moves.take(cells, axis=0), units


def signed_volumes(corners: np.ndarray) -> np.ndarray:
    """Of simplices (..., d + 1, d)."""
    normals, edge = facet_normals(corners[..., 1:, :]), corners[..., 1, :] - corners[..., 0, :]
    return np.einsum("...d,...d->...", normals, edge) / math.factorial(corners.shape[-1])


def volume_slopes(corners: np.ndarray) -> np.ndarray:
    """The gradients of the signed volumes by each corner's position."""
    dim = corners.shape[2]
    factors = -((-1) ** np.arange(dim + 1)) / math.factorial(dim)
    return facet_normals(corners[:, facet_nodes(dim)[:, :dim]]) * factors[:, None]
