"""Sums of cell matrices against SciPy's, on any number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.sparse import coo_array

from dolfinx_fosls.solvers.algebra.cells import Numbering, from_cells
from dolfinx_fosls.solvers.algebra.matrices import owned_rows

COMM = MPI.COMM_WORLD


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(5))
def test_random_cells_add_up(seed):
    random = np.random.default_rng(seed)
    owned = random.integers(0, 6, (COMM.size, 2)) + [[1, 1]] * (np.arange(COMM.size) == 0)[:, None]
    count, (height, width) = random.integers(0, 40), random.integers(1, 5, 2)
    values = random.normal(size=(count, height + 1, width + 2))[:, 1:, 2:]
    rows, columns = (
        random.integers(-1, size, (count, n))
        for size, n in zip(owned.sum(0), (height, width), strict=True)
    )
    places = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    kept = (places[0] >= 0) & (places[1] >= 0)
    expected = coo_array((values[kept], [p[kept] for p in places]), owned.sum(0)).toarray()

    mine = slice(COMM.rank, None, COMM.size)
    numberings = [
        Numbering(n[mine], size) for n, size in zip((rows, columns), owned[COMM.rank], strict=True)
    ]
    matrix = from_cells(COMM, values[mine], *numberings)
    np.testing.assert_allclose(
        owned_rows(matrix).toarray(), expected[slice(*matrix.owner_range)], atol=1e-14
    )
    matrix.destroy()
