"""Coordinates in which a least-squares loss is well conditioned."""

from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from dolfinx_fosls.errors import SolverError
from dolfinx_fosls.nn.losses.linear_map import LinearMap
from dolfinx_fosls.nn.losses.tensors import as_rows
from dolfinx_fosls.nn.tracing import LOSS_FILES, refuse_torchscript

# Tried in turn on the unit diagonal: rounding makes the matrix indefinite on very small cells.
_SHIFTS = (0.0, 1e-14, 1e-11, 1e-8)


class Preconditioner(torch.nn.Module):
    """A fixed linear layer from latent variables to coefficients; made by `loss.preconditioner`.

    It is c = L^(-T) z for a sparse Cholesky factorisation L L^T of the normal matrix, or of its
    diagonal blocks. It works in double precision on the CPU, wherever its input lives.
    """

    def __init__(self, normal_matrix: sp.csr_array) -> None:
        super().__init__()
        self._factor = _Factor(normal_matrix)

    def forward(self, latent: Any) -> Tensor:
        """Coefficients in double precision: (..., num_coefficients) -> the same shape."""
        latent = as_rows(latent, len(self._factor.order), "latent variables").double()
        return LinearMap.apply(latent, self._factor.solve, False)

    def right_inverse(self, coefficients: Any) -> Tensor:
        """The latent variables of these coefficients, to start training from."""
        coefficients = as_rows(coefficients, len(self._factor.order), "coefficients").double()
        return LinearMap.apply(coefficients, self._factor.multiply, False)

    def __prepare_scriptable__(self) -> NoReturn:
        refuse_torchscript(LOSS_FILES)


class _Factor:
    """The matrix W = upper @ permutation @ scaling, with W^T W the given matrix. Never changed."""

    def __init__(self, matrix: sp.csr_array) -> None:
        diagonal = matrix.diagonal()
        self.scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        scaling = sp.diags_array(1 / self.scale)
        self.upper, self.order = _cholesky(scaling @ matrix @ scaling)
        self._triangular: Any = None

    def __deepcopy__(self, memo: dict) -> "_Factor":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_triangular": None}

    def solve(self, rows: Tensor, transposed: bool) -> Tensor:
        if self._triangular is None:
            # Factorising a triangular matrix changes nothing, and lends SuperLU's substitution.
            self._triangular = _factorise(self.upper.T, "NATURAL")
        x = rows.cpu().numpy()
        if transposed:
            result = self._triangular.solve((x / self.scale)[:, np.argsort(self.order)].T).T
        else:
            result = self._triangular.solve(x.T, "T").T[:, self.order] / self.scale
        return torch.from_numpy(result).to(rows.device)

    def multiply(self, rows: Tensor, transposed: bool) -> Tensor:
        x = rows.cpu().numpy()
        if transposed:
            result = (x @ self.upper)[:, self.order] * self.scale
        else:
            result = (x * self.scale)[:, np.argsort(self.order)] @ self.upper.T
        return torch.from_numpy(result).to(rows.device)


def _factorise(matrix: Any, ordering: str) -> Any:
    return splu(matrix.tocsc(), ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})


def _cholesky(matrix: Any) -> tuple[sp.csr_array, np.ndarray]:
    """The upper factor, and each unknown's place in it. SciPy has no sparse Cholesky but LU."""
    for shift in _SHIFTS:
        try:
            factors = _factorise(matrix + shift * sp.eye_array(matrix.shape[0]), "MMD_AT_PLUS_A")
        except RuntimeError:  # A pivot is exactly zero.
            continue
        upper = factors.U
        pivots = upper.diagonal()
        if (pivots > 1e-15).all() and np.array_equal(factors.perm_r, factors.perm_c):
            return sp.csr_array(sp.diags_array(pivots**-0.5) @ upper), factors.perm_c.copy()
    raise SolverError("the loss's normal matrix is not positive definite, even when shifted")
