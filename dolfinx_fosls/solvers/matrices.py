"""PETSc matrices from forms and from each rank's rows."""

from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from scipy.sparse import csr_array


def assemble(form: fem.Form, free_rows: np.ndarray, free_columns: np.ndarray | None = None) -> Any:
    """The matrix of a bilinear form, zero outside the free rows and columns (owned masks).

    Without `free_columns` it is a diagonal block, and its other rows get a unit diagonal.
    DOLFINx's own CSR assembly, handed over whole, takes half the time of inserting into PETSc.
    """
    block_sizes = [space.dofmap.index_map_bs for space in form.function_spaces]
    if block_sizes[0] != block_sizes[1]:  # which that assembly does not offer
        return _assemble_in_petsc(form, free_rows, free_columns)
    native = fem.assemble_matrix(form, block_mode=la.BlockMode.expanded)
    native.scatter_reverse()
    count, columns = len(free_rows), native.index_map(1)
    end = native.indptr[count]
    indices, indptr = (
        array.astype(PETSc.IntType) for array in (native.indices[:end], native.indptr[: count + 1])
    )
    rows = csr_array(
        (native.data[:end], indices, indptr),
        shape=(count, columns.size_local + columns.num_ghosts),
    )
    free = la.vector(columns)
    free.array[: columns.size_local] = free_rows if free_columns is None else free_columns
    free.scatter_forward()
    if not free.array.all():
        rows.data[(free.array == 0)[rows.indices]] = 0
    fixed = np.flatnonzero(~free_rows)
    rows.data[_entries_of(rows, fixed)] = 0
    if free_columns is None and len(fixed):
        rows[fixed, fixed] = 1.0
    return from_rows(form.mesh.comm, rows, columns.size_local, columns.ghosts, block_sizes)


def _assemble_in_petsc(form: fem.Form, free_rows: np.ndarray, free_columns: Any) -> Any:
    matrix = fem_petsc.assemble_matrix(form)
    matrix.assemble()
    right, left = matrix.createVecs()
    left.array_w[:], right.array_w[:] = free_rows, free_columns
    matrix.diagonalScale(left, right)
    left.destroy()
    right.destroy()
    return matrix


def _entries_of(matrix: csr_array, rows: np.ndarray) -> np.ndarray:
    starts, lengths = matrix.indptr[rows], matrix.indptr[rows + 1] - matrix.indptr[rows]
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


def from_rows(
    comm: Any, rows: csr_array, num_owned: int, ghosts: np.ndarray, block_sizes: Any = None
) -> Any:
    """A distributed matrix from this rank's rows, whose columns are owned ones, then `ghosts`."""
    rows.eliminate_zeros()
    rows.sort_indices()
    near = rows[:, :num_owned]
    arrays: Any = _csr(near)
    if comm.size > 1:
        far = rows[:, num_owned:]
        far = csr_array(
            (far.data, ghosts[far.indices], far.indptr),
            shape=(far.shape[0], ghosts.max(initial=0) + 1),
        )
        far.sort_indices()
        arrays = (arrays, _csr(far))
    size = ((rows.shape[0], None), (num_owned, None))
    return PETSc.Mat().createAIJWithArrays(size, arrays, block_sizes, comm)


def _csr(matrix: csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    indptr, indices = (a.astype(PETSc.IntType, copy=False) for a in (matrix.indptr, matrix.indices))
    return indptr, indices, matrix.data
