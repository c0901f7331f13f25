"""Where second-order cells put the middles of the edges of their simplices."""

import numpy as np

from dolfinx_fosls.mesh.cells.simplices import find_rows, marks
from dolfinx_fosls.mesh.cells.splitting import Cells


def edge_middles(
    points: np.ndarray, cells: Cells, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of `edges` that are an edge or a face's diagonal of `cells`, and their middles.

    The rows of `cells` hold all nodes.
    """
    wanted = marks(len(points), edges)
    ends, middles = [edges[:0]], [points[:0]]
    for shape, nodes in cells:
        for index, edge in enumerate(shape.edges):
            near = nodes[wanted[nodes[:, edge]].all(axis=1)]
            ends.append(near[:, edge])
            middles.append(points[near[:, shape.corners + index]])
    # After the edges, which come first where a collapsed face has one as its diagonal.
    for shape, nodes in cells:
        node_on = {frozenset(edge): shape.corners + i for i, edge in enumerate(shape.edges)}
        for face in (side for side in shape.sides if len(side) == 4):
            near = nodes[wanted[nodes[:, face]].all(axis=1)]
            rim = [node_on[frozenset((face[i - 1], face[i]))] for i in range(4)]
            centres = points[near[:, rim]].sum(axis=1) / 2 - points[near[:, face]].sum(axis=1) / 4
            further = points[near[:, shape.corners + len(shape.edges) :]]
            if further.shape[1]:  # The face has a node of its own.
                nearest = np.linalg.norm(further - centres[:, None], axis=2).argmin(axis=1)
                centres = further[np.arange(len(near)), nearest]
            ends += [near[:, face[::2]], near[:, face[1::2]]]
            middles += [centres, centres]
    found = find_rows(edges, np.concatenate(ends))
    return edges[found >= 0], np.concatenate(middles)[found[found >= 0]]
