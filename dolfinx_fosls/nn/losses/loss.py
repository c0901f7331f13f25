"""The least-squares functional as a function of a network's output layer."""

from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.common.tensor_file import write
from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.nn.fe.functions import FunctionNetwork
from dolfinx_fosls.nn.io.loss_files import encode_loss
from dolfinx_fosls.nn.io.pickling import StoredModule
from dolfinx_fosls.nn.losses.functional import Functional
from dolfinx_fosls.nn.losses.preconditioner import Preconditioner
from dolfinx_fosls.nn.losses.tensors import as_rows
from dolfinx_fosls.nn.precision import exact_matmul
from dolfinx_fosls.nn.tracing import LOSS_FILES, refuse_torchscript


class Loss(StoredModule):
    """The least-squares functional of a network's free coefficients; see `LeastSquaresLoss`.

    This part needs neither DOLFINx nor MPI, and is what `load_loss` returns. It computes on the
    device of the coefficients, and in double precision until `float()` is called.

    Attributes:
        num_coefficients: The number of shape functions that no essential condition fixes.
        coefficient_slices: For each field its slice of the free coefficients.
        num_cells: The length of `per_cell`.
        parameter_ranges: For a family the (low, high) of each parameter, in their order.
    """

    _like: Tensor
    _rebuilt: ClassVar[tuple[str, ...]] = (
        *("_functional", "_free", "_like"),
        *("num_coefficients", "coefficient_slices", "num_cells", "parameter_ranges"),
    )

    def __init__(self, functional: Functional) -> None:
        super().__init__()
        self._functional = functional
        space, terms = functional.space, functional.terms
        self._free = np.flatnonzero(~functional.fixed)
        self.num_coefficients = len(self._free)
        self.coefficient_slices = {
            name: slice(*np.searchsorted(self._free, [part.start, part.stop]).tolist())
            for name, part in space.slices(space.counts).items()
        }
        self.num_cells = space.mesh.num_cells
        self.parameter_ranges = {
            name: (low, high)
            for name, (low, high) in zip(terms.names, terms.ranges.tolist(), strict=True)
        }
        self.register_buffer("_like", torch.empty(0, dtype=torch.float64), persistent=False)

    def forward(self, coefficients: Any, parameters: Any = None) -> Tensor:
        """The functional, which is the squared estimate: (..., num_coefficients) -> (...).

        Args:
            coefficients: The free coefficients.
            parameters: For a family, (..., parameters). Leading axes broadcast.
        """
        inputs, batch = self._inputs(coefficients, parameters)
        return self._functional.residuals.total(inputs).reshape(batch)

    def per_cell(self, coefficients: Any, parameters: Any = None) -> Tensor:
        """The squared indicators, (..., num_cells), by the mesh's global cell numbers."""
        inputs, batch = self._inputs(coefficients, parameters)
        return self._functional.residuals.per_cell(inputs).reshape(*batch, self.num_cells)

    def cell_corners(self) -> Tensor:
        """The vertices of the cells of `per_cell`, (num_cells, d + 1, d)."""
        return torch.from_numpy(self._functional.space.mesh.corners(self._functional.cell_order))

    def preconditioner(self, parameters: Any = None, *, by_field: bool = False) -> Preconditioner:
        """A layer P such that `loss(P(z))` is well conditioned in z, whatever the mesh.

        By default `loss(P(z))` is `|z - z*|^2` plus the minimum. P knows the operator only, not
        the source or the boundary values.

        Args:
            parameters: The member of a family to build it for; by default the ranges' centre.
            by_field: Leave out the coupling between fields. That is cheaper, and keeps the
                condition number bounded for elliptic problems.
        """
        functional, count = self._functional, self.num_coefficients
        terms = functional.terms
        if parameters is None and terms.names:
            low, high = terms.ranges.T
            parameters = np.where(low > 0, np.sqrt(abs(low * high)), (low + high) / 2)
        factors = terms.factors(parameters, torch.empty(0, dtype=torch.float64)).detach()
        if factors.ndim != 1:
            raise InputError("a preconditioner is built for one set of parameters, not a batch")
        term, entries = terms.products
        where = (np.arange(count + len(term)), np.r_[np.arange(count), entries])
        weights = np.r_[np.ones(count), factors.numpy()[term]]
        inputs = sp.csr_array((weights, where), shape=(len(weights), count + 1))[:, :count]
        operator = (functional.residuals.matrix[:, :-1] @ inputs).tocsc()
        ends = [0, *(part.stop for part in self.coefficient_slices.values())]
        blocks = [operator[:, a:b] for a, b in pairwise(ends)] if by_field else [operator]
        normal = sp.block_diag([block.T @ block for block in blocks], format="csr")
        held = np.zeros(count)
        held[functional.pinned] = normal.diagonal()[functional.pinned]
        return Preconditioner(normal + sp.diags_array(held))

    def expand(self, coefficients: Any, parameters: Any = None) -> Tensor:
        """Add the essential values: differentiably, the `coefficients` of `to_network`."""
        free, factors = self._arguments(coefficients, parameters)
        order = np.argsort(np.argsort(self._functional.fixed, kind="stable"))
        fixed, ties = self._fixed_values(factors), self._functional.ties
        if ties.nnz:
            rows, columns = (torch.tensor(i, device=free.device).long() for i in ties.coords)
            fixed = fixed.index_add(-1, rows, free[..., columns] * free.new_tensor(ties.data))
        return torch.cat([free, fixed], dim=-1)[..., order]

    def to_network(self, coefficients: Any, parameters: Any = None) -> FunctionNetwork:
        """The network of all fields, with a copy of one vector of free coefficients."""
        return FunctionNetwork(self._functional.space, self._one(coefficients, parameters))

    def from_network(self, network: FunctionNetwork, parameters: Any = None) -> Tensor:
        """The free ones among `network.coefficients`; gradients flow back to them.

        Raises:
            InputError: The network has another mesh, other fields or other essential values.
        """
        if (
            not isinstance(network, FunctionNetwork)
            or network.space.fingerprint != self._functional.space.fingerprint
        ):
            raise InputError(
                f"expected the fields {list(self.coefficient_slices)} on this "
                "loss's mesh and of its degree; fosls.estimate takes any other model"
            )
        return self._free_part(network.coefficients, parameters)

    def save(self, path: PathLike) -> None:
        """Write the loss atomically as `.safetensors`, for `fosls.nn.load_loss`."""
        if Path(path).suffix.lower() != ".safetensors":
            raise InputError(f"a loss is saved as .safetensors, not as {Path(path).name}")
        write(path, encode_loss(self._functional))

    def __prepare_scriptable__(self) -> NoReturn:
        refuse_torchscript(LOSS_FILES)

    def __reduce_ex__(self, protocol: Any) -> tuple:
        return self._pickled(encode_loss(self._functional), self._like)

    def extra_repr(self) -> str:
        parameters = f", parameters={list(self.parameter_ranges)}" if self.parameter_ranges else ""
        return (
            f"fields={list(self.coefficient_slices)}, coefficients={self.num_coefficients}, "
            f"cells={self.num_cells}{parameters}"
        )

    def _arguments(self, coefficients: Any, parameters: Any) -> tuple[Tensor, Tensor]:
        """The coefficients and the factors of the family's terms, with equal leading axes."""
        if self._like.dtype not in (torch.float32, torch.float64):
            raise UnsupportedError(f"the loss needs float32 or float64, not {self._like.dtype}")
        free = as_rows(coefficients, self.num_coefficients, "coefficients").to(self._like.dtype)
        factors = self._functional.terms.factors(parameters, free)
        try:
            batch = np.broadcast_shapes(free.shape[:-1], factors.shape[:-1])
        except ValueError:
            raise InputError(
                f"a batch of {tuple(free.shape[:-1])} coefficient vectors does not match one of "
                f"{tuple(factors.shape[:-1])} parameter sets"
            ) from None
        return free.expand(*batch, -1), factors.expand(*batch, -1)

    def _inputs(self, coefficients: Any, parameters: Any) -> tuple[Tensor, torch.Size]:
        inputs = self._functional.terms.inputs(*self._arguments(coefficients, parameters))
        batch = inputs.shape[:-1]
        return inputs.reshape(batch.numel(), inputs.shape[-1]), batch

    def _fixed_values(self, factors: Tensor) -> Tensor:
        values = factors.new_tensor(self._functional.fixed_values)
        return values[0] + exact_matmul(factors, values[1:])

    def _one(self, coefficients: Any, parameters: Any) -> Tensor:
        """All coefficients of a single function."""
        whole = self.expand(coefficients, parameters).detach()
        if whole.ndim != 1:
            raise InputError(f"expected one function, not a batch of {tuple(whole.shape[:-1])}")
        if not whole.isfinite().all():
            raise InputError("the coefficients have NaN or infinite values")
        return whole

    def _free_part(self, whole: Tensor, parameters: Any) -> Tensor:
        """Drop the fixed coefficients, which must have the essential values."""
        space, free = self._functional.space, whole[self._free]
        wanted = self._one(free, parameters)
        precision = max(torch.finfo(x.dtype).eps for x in (whole, wanted))
        for name, part in space.slices(space.counts).items():
            misfit = (whole.detach()[part] - wanted[part]).abs().max()
            if not misfit <= max(1e-9, 10 * precision) * wanted[part].abs().max():
                raise InputError(
                    f"{name!r} misses this problem's essential values by {misfit:.3g}; "
                    "fosls.estimate takes functions that do not meet them"
                )
        return free
