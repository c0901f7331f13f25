"""Matrices on the subspace that ties between degrees of freedom leave free."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import coo_array

from dolfinx_fosls.mesh.exchange import offset
from dolfinx_fosls.problems.boundary.ties import Ties
from dolfinx_fosls.solvers.algebra.petsc import Owner


class Restriction:
    """The projectors of `ties` on a vector, of which this rank owns `size` entries. Collective.

    Attributes:
        ties: The owned blocks.
        held: The matrix that projects on what the ties hold.
        free: The identity less that.
    """

    def __init__(self, ties: Ties, size: int, comm: Any, own: Owner) -> None:
        self.ties = ties = ties[ties.dofs[:, 0] < size]
        rows = np.broadcast_to(ties.dofs[:, :, None], ties.held.shape)
        places, every = (rows.ravel(), rows.swapaxes(1, 2).ravel()), np.arange(size)

        def matrix(sign: float, diagonal: float) -> Any:
            values = np.r_[sign * ties.held.ravel(), np.full(size, diagonal)]
            where = tuple(np.r_[indices, every] for indices in places)
            local = coo_array((values, where), shape=(size, size)).tocsr()
            pattern = (local.indptr, local.indices + offset(comm, size))
            csr = (*(array.astype(PETSc.IntType) for array in pattern), local.data)
            return own(PETSc.Mat().createAIJ(((size, None),) * 2, csr=csr, comm=comm))

        self.held, self.free = matrix(1.0, 0.0), matrix(-1.0, 1.0)

    def remove_from(self, values: np.ndarray) -> None:
        """Apply `free` to owned values, in place."""
        self.ties.remove_from(values)

    def penalty(self, matrix: Any) -> Any:
        """A new matrix: the diagonal of this one, in the held directions alone."""
        scaled, diagonal = self.held.copy(), matrix.getDiagonal()
        scaled.diagonalScale(None, diagonal)
        result = scaled.matMult(self.held)
        scaled.destroy()
        diagonal.destroy()
        return result


def restrict(
    matrix: Any, rows: Restriction | None, columns: Restriction | None, is_diagonal: bool = False
) -> Any:
    """Project on both sides, using `matrix` up. Collective.

    A diagonal block keeps its own diagonal in the held directions, which stay uncoupled.
    """
    if not rows and not columns:
        return matrix
    temporary = Owner()
    result = temporary(matrix)
    if rows:
        result = temporary(rows.free.matMult(result))
    if columns:
        result = temporary(result.matMult(columns.free))
    result = result.copy()  # Without the factors, which a product keeps alive.
    if is_diagonal and rows:
        result.axpy(1.0, temporary(rows.penalty(matrix)))
    result.setBlockSizes(*matrix.getBlockSizes())
    temporary.destroy()
    return result
