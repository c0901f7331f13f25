"""Values of a function cell by cell, which keeps its jumps and needs no compiled form."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

type Array = NDArray[Any]


def owned_corners(mesh: Mesh) -> Array:
    """The corners of this rank's cells, of shape (cells, corners, 3)."""
    dim = mesh.topology.dim
    return mesh.geometry.x[
        mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local, : dim + 1]
    ]


def degree_of(function: Function) -> int:
    """The largest polynomial degree of `function` on a cell."""
    return int(function.function_space.ufl_element().embedded_superdegree)


def evaluate(function: Function, points: Array, cells: Array) -> Array:
    """Values at `points[i, :]` in `cells[i]`, of shape (cells, points, *value shape).

    The parts of a mixed space become the rows of a matrix if they have one shape.
    """
    element = function.function_space.ufl_element()
    if element.is_mixed:
        rows = [evaluate(function.sub(i), points, cells) for i in range(element.num_sub_elements)]
        if len({row.shape for row in rows}) == 1:
            return np.stack(rows, axis=2)
        return np.concatenate([flatten(row) for row in rows], axis=2)
    shape = (*points.shape[:2], *function.ufl_shape)
    if not len(cells):
        return np.empty(shape)
    flat_cells = np.repeat(cells, points.shape[1]).astype(np.int32)
    return function.eval(points.reshape(-1, 3), flat_cells).reshape(shape)


def flatten(values: Array) -> Array:
    """Values of shape (cells, points, ...) as (cells, points, components)."""
    return values.reshape(*values.shape[:2], int(np.prod(values.shape[2:])))


def gather(comm: MPI.Comm, local: Array) -> Array:
    """All ranks' rows on rank 0; no rows elsewhere."""
    counts = np.array(comm.allgather(len(local)))
    whole = np.empty((counts.sum() if comm.rank == 0 else 0, *local.shape[1:]), local.dtype)
    sizes = counts * int(np.prod(local.shape[1:]))
    comm.Gatherv(np.ascontiguousarray(local), (whole, sizes) if comm.rank == 0 else None)
    return whole
