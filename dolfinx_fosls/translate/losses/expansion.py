"""The coefficients that essential conditions leave free, and how the others follow from them."""

import numpy as np
import scipy.sparse as sp

from dolfinx_fosls.problems.boundary.ties import Ties
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.translate.networks.coefficients import CoefficientMap

_ROUNDING = 1e-13


def eliminate(
    discretization: Discretization, mapping: CoefficientMap
) -> tuple[np.ndarray, sp.csr_array]:
    """A mask of the coefficients that are not free, and the matrix from the free ones to all.

    Both are the same on every rank. Collective.
    """
    essential, size = discretization.essential, mapping.num_coefficients
    fixed = mapping.mask({name: conditions.dofs for name, conditions in essential.items()})
    expansion = sp.eye_array(size, format="csr")
    for name, ties in ((name, c.ties) for name, c in essential.items() if c.ties):
        gathered = discretization.domain.comm.allgather(_in_network(ties, mapping.matrices[name]))
        places, products = map(np.concatenate, zip(*gathered, strict=True))
        once = np.unique(places[:, 0], return_index=True)[1]
        places, (is_pivot, rows) = places[once], _solved(products[once])
        fixed[places[is_pivot]] = True
        block, row, column = np.nonzero(rows)
        where = (places[block, row], places[block, column])
        expansion -= sp.csr_array((rows[block, row, column], where), shape=(size, size))
    return fixed, expansion[:, ~fixed]


def _in_network(ties: Ties, matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each block's coefficients, and a semidefinite matrix on them whose kernel is free."""
    size = ties.dofs.shape[1]
    entries = matrix[ties.dofs.ravel()].tocoo()
    block, row = np.divmod(entries.row, size)
    pairs, position = np.unique(np.c_[block, entries.col], axis=0, return_inverse=True)
    local = np.zeros_like(ties.held)
    local[block, row, position.ravel() % size] = entries.data
    held = ties.held @ local
    return pairs[:, 1].reshape(-1, size), held.swapaxes(1, 2) @ held


def _solved(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Jordan on each block: the pivots, and their equations with 1 on the diagonal."""
    rows = products / np.einsum("bii->bi", products).max(axis=1)[:, None, None]
    is_pivot = np.zeros(rows.shape[:2], dtype=bool)
    for _ in range(rows.shape[1]):
        diagonal = np.einsum("bii->bi", rows) * ~is_pivot
        largest = diagonal.max(axis=1, keepdims=True)
        # The first of the nearly largest, so that rounding does not decide.
        blocks = np.flatnonzero(largest > 1e-9)
        pivots = (diagonal >= 0.9137 * largest).argmax(axis=1)[blocks]
        chosen = rows[blocks, pivots] / diagonal[blocks, pivots, None]
        rows[blocks] -= rows[blocks, :, pivots][:, :, None] * chosen[:, None]
        rows[blocks, pivots], is_pivot[blocks, pivots] = chosen, True
    return is_pivot, rows * (is_pivot[:, :, None] & (np.abs(rows) > _ROUNDING))
