"""The sparse affine map from inputs to weighted residuals, and the sum of their squares."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dolfinx_fosls.nn.losses.linear_map import LinearMap

# Rows that are worked on at once, so that their residuals stay in the last-level cache.
_BLOCK_ROWS = 32768
_SHORTEST_RUN = 64


class ResidualMap:
    """r = matrix @ (z, 1), on the device and in the precision of z. Never changed.

    Attributes:
        matrix: Its last column is the constant term.
        cells: The cell of each row.
        remainder: For each cell, the part of the functional that no input changes.
    """

    def __init__(self, matrix: sp.csr_array, cells: np.ndarray, remainder: np.ndarray) -> None:
        self.matrix, self.cells, self.remainder = matrix, cells, remainder
        self._blocks: dict[np.dtype, tuple[list[_Block], np.ndarray]] = {}
        self._tensors: dict[tuple[torch.device, torch.dtype, bool], Tensor] = {}

    def __deepcopy__(self, memo: dict) -> "ResidualMap":
        return self

    def __reduce__(self) -> tuple:
        return ResidualMap, (self.matrix, self.cells, self.remainder)

    def total(self, z: Tensor) -> Tensor:
        """The functional: (batch, inputs) -> (batch,)."""
        if not z.is_cpu:
            return self.residuals(z).square().sum(-1) + self._total_remainder
        return _SumOfSquares.apply(z, self, z.requires_grad and torch.is_grad_enabled())[0]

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

    def sweep(self, z: np.ndarray, with_gradient: bool) -> tuple[np.ndarray, Tensor]:
        """The functional and half its gradient, in one pass that never stores all residuals."""
        totals = np.full(len(z), self._total_remainder)
        # From NumPy, which asks for huge pages: torch's page faults would cost as much as the rest.
        half = np.empty(z.shape if with_gradient else (len(z), 0), z.dtype)
        if z.dtype not in self._blocks:
            self._blocks[z.dtype] = _split(self.matrix, z.dtype)
        blocks, outside_runs = self._blocks[z.dtype]
        if with_gradient:
            half[:, outside_runs] = 0
        for block in blocks:
            residuals = block.residuals(z)
            totals += np.einsum("ij,ij->j", residuals, residuals)
            if with_gradient:
                block.add_gradient(residuals, half)
        return totals.astype(z.dtype), torch.from_numpy(half)

    @cached_property
    def _total_remainder(self) -> float:
        return float(self.remainder.sum())

    def _multiply(self, x: Tensor, transposed: bool) -> Tensor:
        key = (x.device, x.dtype, transposed)
        if key not in self._tensors:
            matrix = self.matrix.T.tocsr() if transposed else self.matrix
            self._tensors[key] = _sparse_tensor(matrix).to(x.device, x.dtype)
        return (self._tensors[key] @ x.T.contiguous()).T


def _sparse_tensor(matrix: sp.csr_array) -> Tensor:
    starts, columns, values = map(torch.as_tensor, (matrix.indptr, matrix.indices, matrix.data))
    with warnings.catch_warnings(action="ignore"):  # Torch calls this layout a beta.
        return torch.sparse_csr_tensor(starts, columns, values, matrix.shape)


def _split(matrix: sp.csr_array, dtype: np.dtype) -> tuple[list["_Block"], np.ndarray]:
    """The blocks, and the inputs that none of their runs holds."""
    blocks: list[_Block] = []
    met, in_run = np.zeros((2, matrix.shape[1] - 1), dtype=bool)
    for start in range(0, matrix.shape[0], _BLOCK_ROWS):
        block = _Block(matrix[start : start + _BLOCK_ROWS], dtype, met)
        for there, _ in block.runs:
            met[there] = in_run[there] = True
        met[block.scattered] = True
        blocks.append(block)
    return blocks, np.flatnonzero(~in_run)


class _Block:
    """Some rows, on the inputs that they use, with the batch as the last and contiguous axis.

    Moving the batch there and back costs as much as the products, so long runs of inputs move as
    slices and only the others by index. Runs hold no input that an earlier block has `met`, so
    they overwrite the gradient, which saves clearing and reading it.
    """

    def __init__(self, rows: sp.csr_array, dtype: np.dtype, met: np.ndarray) -> None:
        constant = rows.shape[1] - 1
        used = np.setdiff1d(rows.indices, [constant])
        old = met[used]
        bounds = np.r_[0, np.flatnonzero((np.diff(used) > 1) | old[1:] | old[:-1]) + 1, len(used)]
        lengths = np.diff(bounds)
        long = lengths >= _SHORTEST_RUN
        in_run = long.repeat(lengths)
        ends = np.cumsum(lengths[long])
        self.runs = [
            (slice(first, first + length), slice(end - length, end))
            for first, length, end in zip(used[bounds[:-1][long]], lengths[long], ends, strict=True)
        ]
        self.scattered, self.rest = used[~in_run].astype(np.int64), slice(in_run.sum(), len(used))
        order = np.r_[used[in_run], self.scattered, constant]
        sorter = np.argsort(order)
        indices = sorter[np.searchsorted(order[sorter], rows.indices)].astype(np.int32)
        entries = (rows.data.astype(dtype), indices, rows.indptr.astype(np.int32))
        matrix = sp.csr_array(entries, shape=(rows.shape[0], len(order)))
        matrix.sort_indices()
        # Torch multiplies faster; SciPy can transpose on the same entries, still in the cache.
        self.matrix, self.transposed = _sparse_tensor(matrix), matrix.T

    def residuals(self, z: np.ndarray) -> np.ndarray:
        inputs = np.empty((self.matrix.shape[1], len(z)), z.dtype)
        for there, here in self.runs:
            inputs[here] = z[:, there].T
        inputs[self.rest] = z.T[self.scattered]
        inputs[-1] = 1
        result = torch.from_numpy(np.empty((self.matrix.shape[0], len(z)), z.dtype))
        return torch.addmm(
            result, self.matrix, torch.from_numpy(inputs), beta=0, out=result
        ).numpy()

    def add_gradient(self, residuals: np.ndarray, total: np.ndarray) -> None:
        part = self.transposed @ residuals
        for there, here in self.runs:
            total[:, there] = part[here].T
        rest = torch.from_numpy(part[self.rest].T)
        where = torch.from_numpy(self.scattered).expand_as(rest)
        torch.from_numpy(total).scatter_add_(1, where, rest)


class _SumOfSquares(torch.autograd.Function):
    """`ResidualMap.sweep` for autograd; further derivatives take the unfused way."""

    @staticmethod
    def forward(z: Tensor, residuals: ResidualMap, with_gradient: bool) -> tuple[Tensor, list]:
        totals, half = residuals.sweep(z.detach().numpy(), with_gradient)
        return torch.from_numpy(totals), [half] if with_gradient else []

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])
        ctx.residuals, ctx.unused = inputs[1], output[1]

    @staticmethod
    def backward(ctx: Any, outer: Tensor, _: None) -> tuple[Tensor, None, None]:
        (z,) = ctx.saved_tensors
        if ctx.unused and not torch.is_grad_enabled():
            return ctx.unused.pop().mul_(2 * outer[:, None]), None, None
        return ctx.residuals.gradient(z) * outer[:, None], None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> tuple[Tensor, None]:
        return (ctx.residuals.gradient(*ctx.saved_tensors) * tangent).sum(-1), None

    @staticmethod
    def vmap(info: Any, dims: tuple, z: Tensor, residuals: ResidualMap, _: bool) -> tuple:
        z = z.movedim(dims[0], 0)
        return (residuals.total(z.flatten(0, 1)).reshape(z.shape[:2]), []), (0, [])
