"""One sparse layer with an activation per neuron."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dolfinx_fosls.errors import InputError, warn
from dolfinx_fosls.nn.tracing import NETWORK_FILES, refuse_torchscript

# The position of a name is its code, in memory and in files.
ACTIVATIONS = ("id", "relu", "bisu", "relu2")


class Activation(torch.nn.Module):
    """Applies to each neuron its own activation."""

    codes: Tensor

    def __init__(self, codes: Tensor, axis: int = -1) -> None:
        super().__init__()
        self.register_buffer("codes", codes)
        self.axis = axis
        self.kinds = [ACTIVATIONS[code] for code in codes.unique().tolist()]

    def forward(self, x: Tensor) -> Tensor:
        codes = self.codes if self.axis == -1 else self.codes[:, None]
        result = _activate(self.kinds[0], x) if self.kinds else x
        for kind in self.kinds[1:]:
            result = torch.where(codes == ACTIVATIONS.index(kind), _activate(kind, x), result)
        return result

    def __prepare_scriptable__(self) -> NoReturn:
        refuse_torchscript(NETWORK_FILES)


def _activate(kind: str, x: Tensor) -> Tensor:
    if kind == "id":
        return x
    positive = torch.relu(x)
    if kind == "relu":
        return positive
    if kind == "relu2":
        return positive * positive
    # Unlike a plain comparison, this passes NaN on.
    return torch.where(x > 0, torch.ones_like(x), positive)


class Layer(torch.nn.Module):
    """The map x -> activations(weight @ x + bias).

    Args:
        weight: A dense or sparse matrix of torch, NumPy or SciPy, one row a neuron. Copied.
        bias: One number a neuron; zero by default.
        activations: "id", "relu", "bisu" (1 where x > 0, else 0) or "relu2" (the square of
            ReLU): one name for all neurons, or one name a neuron.

    Attributes:
        bias: A dense vector.
    """

    indices: Tensor
    values: Tensor
    bias: Tensor

    def __init__(
        self, weight: Any, bias: Any = None, activations: str | Sequence[str] | np.ndarray = "id"
    ) -> None:
        super().__init__()
        matrix = _as_csr(weight).tocoo()
        self.out_features, self.in_features = map(int, matrix.shape)
        shift = np.zeros(self.out_features) if bias is None else _as_numpy(bias)
        if shift.shape != (self.out_features,):
            raise InputError(f"the bias has shape {shift.shape}, not ({self.out_features},)")
        indices = np.array([matrix.row, matrix.col], dtype=np.int64)
        self.register_buffer("indices", torch.from_numpy(indices))
        self.register_buffer("values", torch.from_numpy(matrix.data))
        self.register_buffer("bias", torch.from_numpy(shift.astype(matrix.dtype)))
        self.activation = Activation(_codes(activations, self.out_features), axis=0)
        if isinstance(weight, Tensor):
            self.to(weight.device)

    @property
    def weight(self) -> Tensor:
        """The weights as a coalesced sparse COO tensor."""
        shape = (self.out_features, self.in_features)
        return torch.sparse_coo_tensor(
            self.indices, self.values, shape, is_coalesced=True, check_invariants=False
        )

    @property
    def activations(self) -> tuple[str, ...]:
        """One name a neuron."""
        return tuple(np.array(ACTIVATIONS, dtype=object)[_as_numpy(self.activation.codes)])

    @property
    def size(self) -> int:
        """The number of non-zero weights and biases."""
        return int(self.values.count_nonzero() + self.bias.count_nonzero())

    def to_scipy(self) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
        """The weights, the bias and the activations' codes: arguments for an equal `Layer`."""
        return _as_csr(self.weight), _as_numpy(self.bias), _as_numpy(self.activation.codes)

    def forward(self, x: Tensor) -> Tensor:
        """Map (inputs, n) to (neurons, n) by dense operations only, which export and vmap know."""
        terms = x.index_select(0, self.indices[1]) * self.values[:, None]
        rows = self.indices[0][:, None].expand_as(terms)
        product = terms.new_zeros(self.out_features, x.shape[1]).scatter_add(0, rows, terms)
        return self.activation(product + self.bias[:, None])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        dtype = fn(self.bias.new_empty(0)).dtype
        if dtype.itemsize < 4 and not self.bias.is_meta:
            numbers = torch.cat([self.values, self.bias])
            if (numbers.to(dtype) != numbers).any():
                warn(f"{dtype} rounds the weights: the network is no longer the same function")
        return super()._apply(fn, recurse)

    def extra_repr(self) -> str:
        return f"{self.in_features} -> {self.out_features}, {'/'.join(self.activation.kinds)}"


def _as_numpy(array: Any) -> np.ndarray:
    return array.detach().cpu().numpy() if isinstance(array, Tensor) else np.asarray(array)


def _as_csr(weight: Any) -> sp.csr_array:
    if isinstance(weight, Tensor) and weight.layout != torch.strided:
        coo = weight.detach().to_sparse_coo().coalesce()
        weight = sp.coo_array((_as_numpy(coo.values()), _as_numpy(coo.indices())), coo.shape)
    elif not sp.issparse(weight):
        weight = _as_numpy(weight)
    if weight.ndim != 2 or weight.dtype.kind not in "biuf":
        raise InputError(f"a weight must be a real matrix, not {weight.dtype} of {weight.shape}")
    dtype = np.float32 if weight.dtype == np.float32 else np.float64
    matrix = sp.csr_array(weight, dtype=dtype, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _codes(activations: str | Sequence[str] | np.ndarray, neurons: int) -> Tensor:
    kinds, position = np.unique(np.asarray(activations), return_inverse=True)
    known = range(len(ACTIVATIONS)) if kinds.dtype == np.uint8 else ACTIVATIONS
    if unknown := [kind for kind in kinds.tolist() if kind not in known]:
        raise InputError(f"unknown activation {unknown[0]!r}; choose from {ACTIVATIONS}")
    if not isinstance(activations, str) and position.shape != (neurons,):
        raise InputError(f"{position.size} activations were given for {neurons} neurons")
    codes = np.array([known.index(kind) for kind in kinds.tolist()], dtype=np.uint8)
    return torch.from_numpy(np.broadcast_to(codes[position], neurons).copy())
