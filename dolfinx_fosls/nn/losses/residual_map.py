"""The sparse affine map from inputs to weighted residuals, and the sum of their squares."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dolfinx_fosls.nn.kernel import calls
from dolfinx_fosls.nn.losses.linear_map import LinearMap
from dolfinx_fosls.nn.precision import without_autocast

# Products of an entry and a sample that are worth starting a thread.
_PRODUCTS_PER_THREAD = 2**20


class ResidualMap:
    """r = matrix @ (z, 1), on the device and in the precision of z. Never changed.

    Attributes:
        matrix: Its last column is the constant term.
        cells: The cell of each row.
        remainder: For each cell, the part of the functional that no input changes.
    """

    def __init__(self, matrix: sp.csr_array, cells: np.ndarray, remainder: np.ndarray) -> None:
        self.matrix, self.cells, self.remainder = matrix, cells, remainder
        self._tensors: dict[tuple[torch.device, torch.dtype, bool], Tensor] = {}

    def __deepcopy__(self, memo: dict) -> "ResidualMap":
        return self

    def __reduce__(self) -> tuple:
        return ResidualMap, (self.matrix, self.cells, self.remainder)

    def total(self, z: Tensor) -> Tensor:
        """The functional: (batch, inputs) -> (batch,)."""
        if torch.compiler.is_dynamo_compiling():  # Sparse products would break the graph too.
            return torch.compiler.disable(self.total)(z)
        if not calls.takes(z):
            return self.residuals(z).square().sum(-1) + self._total_remainder
        return _SumOfSquares.apply(z, self, z.requires_grad and torch.is_grad_enabled())

    def per_cell(self, z: Tensor) -> Tensor:
        """Its part in each cell: (batch, inputs) -> (batch, cells)."""
        remainder = z.new_tensor(self.remainder).expand(len(z), -1)
        cells = torch.as_tensor(self.cells, device=z.device)
        return remainder.index_add(1, cells, self.residuals(z).square())

    def residuals(self, z: Tensor) -> Tensor:
        """(..., inputs) -> (..., rows), differentiable any number of times."""
        return LinearMap.apply(torch.nn.functional.pad(z, (0, 1), value=1.0), self._multiply, False)

    def gradient(self, z: Tensor) -> Tensor:
        """The functional's gradient, itself differentiable."""
        return 2 * LinearMap.apply(self.residuals(z), self._multiply, True)[..., :-1]

    def sweep(self, z: np.ndarray, with_gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        """The functional and half its gradient, by the kernel's single pass over the matrix."""
        totals, matrix = np.empty(len(z)), self._kernel_arguments
        # From NumPy, which asks for huge pages: torch's page faults would cost as much as the rest.
        half = np.empty(z.shape if with_gradient else (len(z), 0), z.dtype)
        single = z.dtype == np.float32
        calls.in_threads(
            lambda s: calls.native.sum_squares(*matrix, single, z[s], totals[s], half[s]),
            len(z),
            1 + _PRODUCTS_PER_THREAD // (1 + self.matrix.nnz),
        )
        return (totals + self._total_remainder).astype(z.dtype), half

    @cached_property
    def _kernel_arguments(self) -> tuple:
        matrix = self.matrix
        arrays = (matrix.indptr, matrix.indices, matrix.data)
        types = (np.int64, np.int32, np.float64)
        return matrix.shape[1] - 1, *map(np.ascontiguousarray, arrays, types)

    @cached_property
    def _total_remainder(self) -> float:
        return float(self.remainder.sum())

    def _multiply(self, x: Tensor, transposed: bool) -> Tensor:
        key = (x.device, x.dtype, transposed)
        if key not in self._tensors:
            matrix = self.matrix.T.tocsr() if transposed else self.matrix
            self._tensors[key] = _sparse_tensor(matrix).to(x.device, x.dtype)
        with without_autocast(x):
            return (self._tensors[key] @ x.T.contiguous()).T


def _sparse_tensor(matrix: sp.csr_array) -> Tensor:
    starts, columns, values = map(torch.as_tensor, (matrix.indptr, matrix.indices, matrix.data))
    with warnings.catch_warnings(action="ignore"):  # Torch calls this layout a beta.
        return torch.sparse_csr_tensor(starts, columns, values, matrix.shape)


class _SumOfSquares(torch.autograd.Function):
    """`ResidualMap.sweep` for autograd; further derivatives take the unfused way."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, residuals: ResidualMap, with_gradient: bool) -> Tensor:
        totals, half = residuals.sweep(calls.as_array(z), with_gradient)
        ctx.save_for_backward(z)
        ctx.residuals, ctx.unused = residuals, [torch.from_numpy(half)] if with_gradient else []
        return torch.from_numpy(totals)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        (z,) = ctx.saved_tensors
        if ctx.unused and not torch.is_grad_enabled() and calls.takes(outer):
            return ctx.unused.pop().mul_(2 * outer[:, None]), None, None
        return ctx.residuals.gradient(z) * outer[:, None], None, None
