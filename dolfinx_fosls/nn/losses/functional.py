"""A least-squares functional as plain arrays."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array

from dolfinx_fosls.nn.fe.spaces import ProductSpace
from dolfinx_fosls.nn.losses.parameters import ParameterTerms
from dolfinx_fosls.nn.losses.residual_map import ResidualMap


@dataclass(frozen=True, eq=False)
class Functional:
    """All that a loss consists of. Never changed, so copies share it.

    Attributes:
        space: The network's space, with all its shape functions.
        fixed: Which of its coefficients the essential conditions set.
        fixed_values: Their constant part, then that of each of the `terms`.
        ties: What the free coefficients add to the fixed ones, as on a slanted plane of symmetry.
        pinned: Free coefficients that would remove the functional's null modes if held.
        cell_order: For each cell of `per_cell`, its place among the space's cells.
    """

    space: ProductSpace
    fixed: np.ndarray
    fixed_values: np.ndarray
    ties: coo_array
    pinned: np.ndarray
    cell_order: np.ndarray
    residuals: ResidualMap
    terms: ParameterTerms

    def __deepcopy__(self, memo: dict) -> "Functional":
        return self
