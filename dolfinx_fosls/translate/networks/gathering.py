"""Collecting a distributed mesh, and data on its cells, in the networks' canonical order."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.nn.fe.simplices import sort_mesh


class GatheredMesh:
    """A DOLFINx mesh, whole on rank `root` or on all ranks. Creating it is collective.

    Attributes:
        here: Whether this rank receives it. Only then are there the other attributes.
        simplices: The sorted mesh.
        rows: For each of its cells the global DOLFINx index.
        nodes: Its cells' vertices as global DOLFINx nodes, which differ across a slit.
    """

    def __init__(self, mesh: Any, root: int | None = None) -> None:
        check_mesh(mesh)
        self.comm, self.root = mesh.comm, root
        if root is not None and (isinstance(root, bool) or root not in range(self.comm.size)):
            raise InputError(f"root must be None or a rank below {self.comm.size}, not {root!r}")
        self.here = root is None or root == self.comm.rank
        self._owned = mesh.topology.index_map(mesh.topology.dim).size_local
        geometry, node_map = mesh.geometry, mesh.geometry.index_map()
        numbers = np.r_[np.arange(*node_map.local_range), node_map.ghosts]
        vertices = self._gather(geometry.x[: node_map.size_local, : geometry.dim])
        cells = self._gather(numbers[geometry.dofmaps[0][: self._owned]])
        with collective_errors(self.comm):
            if self.here:
                self.simplices, self.rows, columns = sort_mesh(vertices, cells)
                self.nodes = cells[self.rows[:, None], columns]

    def gather_cells(self, local: np.ndarray) -> np.ndarray:
        """One row for each local cell -> one for each sorted cell, or none if not `here`."""
        whole = self._gather(local[: self._owned])
        return whole[self.rows] if self.here else whole

    def _gather(self, rows: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(rows)
        if self.comm.size == 1:
            return rows
        counts = self.comm.allgather(len(rows))
        whole = np.empty((sum(counts) if self.here else 0, rows.shape[1]), dtype=rows.dtype)
        # Counted in rows, so that MPI's 32-bit counts last longer.
        row = MPI.BYTE.Create_contiguous(rows.shape[1] * rows.itemsize).Commit()
        if self.root is None:
            self.comm.Allgatherv([rows, row], [whole, counts, row])
        else:
            self.comm.Gatherv([rows, row], [whole, counts, row] if self.here else None, self.root)
        row.Free()
        return whole


def check_mesh(mesh: Any) -> None:
    """Refuse meshes whose cells are not straight simplices of full dimension."""
    names = [cell.name for cell in mesh.topology.entity_types[-1]]
    if names not in (["interval"], ["triangle"], ["tetrahedron"]):
        raise UnsupportedError(
            f"{' and '.join(names)} cells are not supported: networks need triangles or tetrahedra"
        )
    if mesh.geometry.cmaps[0].degree > 1:
        raise UnsupportedError(
            f"curved cells (geometry of degree {mesh.geometry.cmaps[0].degree}) are not "
            "supported: functions on them are no polynomials in x"
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise UnsupportedError(
            f"manifold meshes ({names[0]} cells in {mesh.geometry.dim}D) are not supported"
        )
