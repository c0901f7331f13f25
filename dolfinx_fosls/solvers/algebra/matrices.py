"""PETSc matrices from forms and from each rank's rows."""

from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from scipy.sparse import csr_array

_EVERYWHERE = -1


class Assembler:
    """Assembles bilinear forms on one mesh, with one sparsity pattern for each pair of spaces.

    DOLFINx's own CSR assembly, handed over whole, takes half the time of inserting into PETSc.
    """

    def __init__(self) -> None:
        self._patterns: dict[tuple[Any, ...], Any] = {}

    def __call__(
        self, form: fem.Form, free_rows: np.ndarray, free_columns: np.ndarray | None = None
    ) -> Any:
        """The matrix, zero outside the free rows and columns (masks over owned ones).

        Without `free_columns` it is a diagonal block, whose other rows get a unit diagonal.
        """
        block_sizes = [space.dofmap.index_map_bs for space in form.function_spaces]
        if block_sizes[0] != block_sizes[1]:  # which DOLFINx's own assembly does not offer
            return _assemble_in_petsc(form, free_rows, free_columns)
        native = la.matrix_csr(self._pattern(form), la.BlockMode.expanded)
        fem.assemble_matrix(native, form)
        native.scatter_reverse()
        count, columns = len(free_rows), native.index_map(1)
        indptr = native.indptr[: count + 1].astype(PETSc.IntType)
        rows = csr_array(
            (native.data[: indptr[-1]], native.indices[: indptr[-1]].astype(PETSc.IntType), indptr),
            shape=(count, columns.size_local + columns.num_ghosts),
        )
        free = la.vector(columns)
        free.array[: columns.size_local] = free_rows if free_columns is None else free_columns
        free.scatter_forward()
        zero_columns(rows, free.array == 0)
        fixed = np.flatnonzero(~free_rows)
        rows.data[_entries_of(rows, fixed)] = 0
        if free_columns is None and len(fixed):
            rows[fixed, fixed] = 1.0
        return from_rows(form.mesh.comm, rows, columns.size_local, columns.ghosts, block_sizes[0])

    def _pattern(self, form: fem.Form) -> Any:
        """A pattern from an integral over all cells holds those of all other forms."""
        key = tuple(form.function_spaces)
        if key in self._patterns:
            return self._patterns[key]
        pattern = fem.create_sparsity_pattern(form)
        pattern.finalize()
        kernels = form.ufcx_form
        cell_integrals = range(kernels.form_integral_offsets[1])
        if any(kernels.form_integral_ids[i] == _EVERYWHERE for i in cell_integrals):
            self._patterns[key] = pattern
        return pattern

    def forget(self) -> None:
        """Free the patterns."""
        self._patterns.clear()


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


def zero_columns(matrix: csr_array, chosen: np.ndarray) -> None:
    """Clear the columns in a mask."""
    if chosen.any():
        matrix.data[chosen[matrix.indices]] = 0


def from_rows(
    comm: Any, rows: csr_array, num_owned: int, ghosts: np.ndarray, block_size: int = 1
) -> Any:
    """A distributed matrix from this rank's rows, whose columns are owned ones, then `ghosts`.

    It uses `rows` up.
    """
    # Multigrid aggregates nodes by their full blocks; elsewhere, zeros only cost time.
    if block_size == 1:
        rows.eliminate_zeros()
    outside = np.flatnonzero(rows.indices >= num_owned)
    starts = np.searchsorted(outside, rows.indptr).astype(rows.indptr.dtype)
    far = csr_array(
        (rows.data[outside], ghosts[rows.indices[outside] - num_owned], starts),
        shape=(rows.shape[0], ghosts.max(initial=0) + 1),
    )
    # A copy, which frees the matrix that the rows were assembled in.
    near = csr_array(
        (np.delete(rows.data, outside), np.delete(rows.indices, outside), rows.indptr - starts),
        shape=(rows.shape[0], num_owned),
    )
    arrays = (_sorted_csr(near), _sorted_csr(far)) if comm.size > 1 else _sorted_csr(near)
    size = ((rows.shape[0], None), (num_owned, None))
    matrix = PETSc.Mat().createAIJWithArrays(size, arrays, comm=comm)
    matrix.setBlockSize(block_size)
    return matrix


def owned_rows(matrix: Any) -> csr_array:
    """A copy of this rank's rows, with global columns."""
    indptr, indices, data = matrix.getValuesCSR()
    return csr_array((data, indices, indptr), shape=(matrix.local_size[0], matrix.size[1]))


def squared_row_norms(matrix: Any, column_scales: np.ndarray) -> np.ndarray:
    """Of the owned rows, after scaling the columns. Collective."""
    if matrix.type == "transpose":
        scaled = matrix.getTransposeMat().transpose(PETSc.Mat())
    else:
        scaled = matrix.copy()
    scales = scaled.createVecRight()
    scales.array_w[:] = column_scales
    scaled.diagonalScale(None, scales)
    rows = owned_rows(scaled)
    scaled.destroy()
    scales.destroy()
    rows.data **= 2
    return rows.sum(axis=1)


def _sorted_csr(matrix: csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    matrix.sort_indices()
    indptr, indices = (a.astype(PETSc.IntType, copy=False) for a in (matrix.indptr, matrix.indices))
    return indptr, indices, matrix.data
