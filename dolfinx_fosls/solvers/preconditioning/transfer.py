"""Interpolation matrices between spaces: embeddings, derivatives and nodal vector fields.

They equal DOLFINx's `interpolation_matrix`, `discrete_gradient` and `discrete_curl`, which
insert cell by cell and would take a third of a solve. Here each row is looked up in a table
with one matrix for each orientation that a cell can have.
"""

from typing import Any

import basix
import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from dolfinx_fosls.problems.spaces import count_owned_dofs


def base_element(space: fem.FunctionSpace) -> Any:
    """The Basix element of which a blocked or row-wise space is made."""
    element = space.ufl_element()
    return (element.sub_elements[0] if element.is_mixed else element).basix_element


def count_rows(space: fem.FunctionSpace) -> int:
    """How many vector fields a function in H(div) or H(curl) consists of."""
    element = space.ufl_element()
    return len(element.sub_elements) if element.is_mixed else 1


def orientations(space: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """The number of each cell's orientation, and each one's transformation of the base element."""
    occurring, numbers = _orientations(space.mesh)
    return numbers, np.array([_transformation(base_element(space), o) for o in occurring.tolist()])


def _orientations(mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    mesh.topology.create_entity_permutations()
    info = mesh.topology.get_cell_permutation_info()
    # With orientation 0 always, a rank without cells has a table too.
    occurs = np.bincount(np.append(info, 0)) > 0
    return np.flatnonzero(occurs).astype(np.uint32), (np.cumsum(occurs, dtype=np.int32) - 1).take(
        info
    )


class Transfers:
    """Matrices into one row of `target`: this rank's owned rows by its local source columns.

    For a blocked target the rows are its nodes.
    """

    def __init__(self, target: fem.FunctionSpace, row: int = 0) -> None:
        self.mesh, self.element = target.mesh, base_element(target)
        size = self.element.dim
        dofs = target.dofmap.list[:, row * size : (row + 1) * size]
        self.num_rows = count_owned_dofs(target) // target.dofmap.index_map_bs
        slot = np.full(target.dofmap.index_map.num_ghosts + self.num_rows, -1, dtype=np.int64)
        slot[dofs.ravel()] = np.arange(dofs.size)
        self.present = slot[: self.num_rows] >= 0
        # Any cell at a degree of freedom serves, since the interpolated fields are conforming.
        self.cells, self.local = np.divmod(slot[: self.num_rows][self.present], size)
        self.orientations, self.table_rows = np.zeros(1, dtype=np.uint32), self.local
        if not self.element.dof_transformations_are_permutations:
            self.orientations, numbers = _orientations(self.mesh)
            self.table_rows = numbers[self.cells] * size + self.local

    def embedding(self, source: fem.FunctionSpace) -> csr_array:
        """From a Lagrange space of lower degree."""
        return self._matrix(source, self._tabulate(source)[:1])

    def derivative(self, source: fem.FunctionSpace) -> csr_array:
        """From the space before the target in the de Rham complex: grad, rot or curl."""
        d = self._tabulate(source)[1:]  # (direction, point, shape function, component)
        if d.shape[-1] == 3:
            parts = [d[i - 2, ..., i - 1] - d[i - 1, ..., i - 2] for i in range(3)]
        elif self.element.map_type == basix.MapType.covariantPiola:
            parts = list(d[..., 0])
        else:
            parts = [d[1, ..., 0], -d[0, ..., 0]]
        return self._matrix(source, np.stack(parts, axis=-1)[None])

    def components(self, source: fem.FunctionSpace) -> csr_array:
        """From vector fields with components in the Lagrange space `source`, interleaved."""
        dim = self.mesh.geometry.dim
        values = self._tabulate(source)[0]
        fields = np.stack([values * unit for unit in np.eye(dim)])
        corners = self.mesh.geometry.x[:, :dim].take(self.mesh.geometry.dofmaps[0], axis=0)
        # pull_back[cell, m, c] is the reference component m of e_c.
        pull_back = edges = corners[:, 1:] - corners[:, :1]
        if self.element.map_type == basix.MapType.contravariantPiola:
            if dim == 2:
                pull_back = edges[:, ::-1, ::-1] * [[1.0, -1.0], [-1.0, 1.0]]
            else:
                pull_back = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
        return self._matrix(source, fields, pull_back.take(self.cells, axis=0))

    def _tabulate(self, source: fem.FunctionSpace) -> np.ndarray:
        return base_element(source).tabulate(1, self.element.points)

    def _matrix(
        self, source: fem.FunctionSpace, fields: np.ndarray, weights: Any = None
    ) -> csr_array:
        """Interpolate reference `fields` (term, point, shape function, component).

        `weights` (row, term, c) combine the terms into the source's components c.
        """
        flat = fields.transpose(0, 3, 1, 2).reshape(len(fields), -1, fields.shape[2])
        reference = self.element.interpolation_matrix @ flat
        tables = np.concatenate(
            [
                np.linalg.inv(_transformation(self.element, orientation)).T
                @ reference
                @ _transformation(base_element(source), orientation).T
                for orientation in self.orientations.tolist()
            ],
            axis=1,
        )
        tables[np.abs(tables) < 1e-12 * np.abs(tables).max()] = 0
        used = tables.any(axis=0)
        width = used.sum(axis=1).max()
        kept = np.argsort(~used, axis=1, kind="stable")[:, :width]
        tables = np.take_along_axis(tables, kept[None], axis=2).transpose(1, 2, 0)
        values = np.ascontiguousarray(tables).take(self.table_rows, axis=0)  # (row, column, term)
        dofs = source.dofmap.list
        columns = dofs.take(
            kept.take(self.table_rows, axis=0) + dofs.shape[1] * self.cells[:, None]
        )
        block = 1
        if weights is not None:
            block, values = weights.shape[2], values @ weights
            columns = block * columns[:, :, None] + np.arange(block, dtype=np.int32)
        indptr = np.concatenate([[0], np.cumsum(self.present * (width * block))]).astype(np.int32)
        index_map = source.dofmap.index_map
        shape = (self.num_rows, block * (index_map.size_local + index_map.num_ghosts))
        return csr_array((values.ravel(), columns.ravel(), indptr), shape=shape)


def _transformation(element: Any, orientation: int) -> np.ndarray:
    """Basix's T for a cell's permutation info. Mere permutations are in the dofmap already."""
    matrix = np.eye(element.dim)
    if not element.dof_transformations_are_permutations:
        element.T_apply(matrix.ravel(), element.dim, orientation)
    return matrix
