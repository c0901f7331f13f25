"""Distributed matrices from matrices on cells."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.mesh.exchange import Route
from dolfinx_fosls.problems.forms.compiler import compile_library
from dolfinx_fosls.problems.spaces import count_owned_dofs

_SOURCE = Path(__file__).with_suffix(".c").read_text()


def cell_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """The owned cells' local degrees of freedom, with blocks unrolled."""
    topology, block = space.mesh.topology, space.dofmap.bs
    nodes = space.dofmap.list[: topology.index_map(topology.dim).size_local]
    if block == 1:
        return nodes
    unrolled = block * nodes[:, :, None] + np.arange(block, dtype=np.int32)
    return unrolled.reshape(len(nodes), space.ufl_element().dim)


@dataclass(frozen=True)
class Numbering:
    """Where the cells' degrees of freedom lie in a distributed vector.

    Attributes:
        entries: (cell, position) to global entry; negative where there is none.
        num_owned: The length of this rank's part of the vector.
    """

    entries: np.ndarray
    num_owned: int

    @classmethod
    def of_space(cls, space: fem.FunctionSpace, fixed: np.ndarray) -> "Numbering":
        """That of DOLFINx, without the `fixed` local degrees of freedom."""
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        nodes = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        numbers = (block * nodes[:, None] + np.arange(block)).astype(PETSc.IntType).ravel()
        numbers[fixed] = -1
        return cls(numbers.take(cell_dofs(space)), count_owned_dofs(space))


def from_cells(comm: Any, values: np.ndarray, rows: Numbering, columns: Numbering) -> Any:
    """The sum of the cells' matrices, as a PETSc matrix. Collective."""
    sources = [(values, rows.entries, columns.entries)]
    if comm.size > 1:
        ends = np.cumsum(comm.allgather(rows.num_owned))
        first = int(ends[comm.rank]) - rows.num_owned
        local = rows.entries - first
        is_foreign = (local < 0) | (local >= rows.num_owned)
        cells, positions = np.nonzero(is_foreign & (rows.entries >= 0))
        numbers = rows.entries[cells, positions]
        route = Route(comm, np.searchsorted(ends, numbers, side="right"))
        lines = (values[cells, positions][:, None], numbers[:, None], columns.entries[cells])
        received, numbers, places = map(route.send, lines)
        local[is_foreign] = -1
        sources = [(values, local, columns.entries), (received, numbers - first, places)]
    arrays = _summed_rows(comm, rows.num_owned, sources)
    size = ((rows.num_owned, None), (columns.num_owned, None))
    if comm.size == 1:
        return PETSc.Mat().createAIJWithArrays(size, arrays, comm=comm)
    return PETSc.Mat().createAIJ(size, csr=arrays, comm=comm)


def _summed_rows(comm: Any, num_rows: int, sources: list[Any]) -> tuple[np.ndarray, ...]:
    """Compressed rows from (matrices, their local rows, their global columns)."""
    index = np.dtype(PETSc.IntType)
    module = compile_library(comm, "cells", _SOURCE.replace("int32_t Index", f"{index}_t Index"))
    ffi = module.ffi
    described = [
        {
            "count": len(values),
            "height": values.shape[1],
            "width": values.shape[2],
            "matrix_stride": values.strides[0] // 8,
            "row_stride": values.strides[1] // 8,
            "values": ffi.cast("double *", values.ctypes.data),
            "rows": ffi.from_buffer("Index[]", np.ascontiguousarray(rows, index)),
            "columns": ffi.from_buffer("Index[]", np.ascontiguousarray(columns, index)),
        }
        for values, rows, columns in sources
    ]
    # Pages that stay unwritten take no memory.
    capacity = sum(values.size for values, _, _ in sources)
    arrays = (np.zeros(num_rows + 2, np.int64), np.empty(capacity, index), np.empty(capacity))
    pointers = map(ffi.from_buffer, ["int64_t[]", "Index[]", "double[]"], arrays)
    with collective_errors(comm):
        if module.lib.sum_rows(num_rows, len(sources), ffi.new("Matrices[]", described), *pointers):
            raise MemoryError
    starts, places, values = arrays
    return starts[:-1].astype(index), places[: starts[-2]], values[: starts[-2]]
