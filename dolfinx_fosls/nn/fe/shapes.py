"""The subnetwork of one cell, evaluated directly and differentiably."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dolfinx_fosls.common.monomials import monomials
from dolfinx_fosls.nn.chunks import in_chunks
from dolfinx_fosls.nn.fe.compiled import CompiledSpace
from dolfinx_fosls.nn.fe.spaces import ProductSpace
from dolfinx_fosls.nn.precision import exact_matmul

_CPU_CHUNK = 2**14
_DEVICE_CHUNK = 2**20


class ShapeFunctions(torch.nn.Module):
    """Evaluates a space's shape functions at points whose cells are known.

    Points run along the last axis throughout, where torch's kernels are fastest.
    """

    frames: Tensor

    def __init__(self, space: ProductSpace, dtype: np.dtype) -> None:
        super().__init__()
        self.space, self.compiled = space, CompiledSpace(space, dtype)
        mesh = space.mesh
        arrays = {"frames": mesh.frames.astype(dtype, copy=False)}
        if space.has_contravariant:
            arrays["piola"] = mesh.contravariant.astype(dtype, copy=False)
        for number, factor in enumerate(space.factors):
            arrays[f"dofs_{number}"] = factor.dofs
            arrays[f"table_{number}"] = factor.element.table.astype(dtype)
        for name, array in arrays.items():
            tensor = torch.from_numpy(np.ascontiguousarray(array))
            self.register_buffer(name, tensor, persistent=False)
        self.padded = [bool(factor.dofs.max() == factor.count) for factor in space.factors]

    def corner(self) -> Tensor:
        """A point of cell 0."""
        return self.frames[0, 0]

    def dofs(self, number: int, cell: Tensor) -> Tensor:
        """The numbers of one factor's shape functions on the cells, (points, functions)."""
        return self.get_buffer(f"dofs_{number}").index_select(0, cell).long()

    def split(self, coefficients: Tensor) -> list[Tensor]:
        """Each factor's coefficients, followed by a zero if it leaves shape functions out."""
        pieces = zip(coefficients.split(self.space.counts), self.padded, strict=True)
        return [torch.cat([c, c.new_zeros(1)]) if padded else c for c, padded in pieces]

    def function(self, coefficients: Tensor, x: Tensor, cell: Tensor) -> Tensor:
        """The outputs of the function with these coefficients, as `anywhere` gives them."""
        weights = self.split(coefficients)

        def in_cells(x: Tensor, cell: Tensor) -> Tensor:
            values = self(x, cell, weights)
            return torch.cat([values[number].T for number in self.space.outputs], dim=1)

        return self.anywhere(in_cells, x, cell)

    def anywhere(
        self, in_cells: Callable[[Tensor, Tensor], Tensor], x: Tensor, cell: Tensor
    ) -> Tensor:
        """`in_cells(x, cell)` in bounded memory, with 0 where the cell is -1 and NaN for NaN."""

        def evaluate(x: Tensor, cell: Tensor) -> Tensor:
            outside = (cell < 0)[:, None]
            # Moved to a harmless place, so that no overflow or NaN reaches a gradient.
            safe = torch.where(outside, self.corner(), x)
            values = in_cells(safe, cell.clamp(min=0))
            if safe.requires_grad:
                # Keeps derivatives of every order in the graph, also those that vanish.
                values = values + 0 * safe[:, :1].sin()
            nan = x[:, :1].isnan()
            for j in range(1, x.shape[1]):
                nan = nan | x[:, j : j + 1].isnan()
            return values.masked_fill(outside, 0).masked_fill(nan, torch.nan)

        return in_chunks(evaluate, _CPU_CHUNK if x.is_cpu else _DEVICE_CHUNK, x, cell)

    def forward(self, x: Tensor, cell: Tensor, weights: list[Tensor] | None) -> list[Tensor]:
        """For each factor its values (components, points) with the given coefficients.

        Without coefficients, those of each shape function, (components, functions, points).
        """
        if weights is None:
            return self.combined(x, cell, None)
        places = (self.dofs(number, cell) for number in range(len(weights)))
        pairs = zip(weights, places, strict=True)
        return self.combined(x, cell, [w.index_select(0, p.flatten()).view_as(p) for w, p in pairs])

    def combined(self, x: Tensor, cell: Tensor, local: list[Tensor] | None) -> list[Tensor]:
        """As `forward`, with each factor's coefficients given as (points, functions)."""
        d = self.space.mesh.dim
        frames = self.frames.index_select(0, cell)
        origin, *gradients = (row.unbind(1) for row in frames.unbind(1))
        # From the cell's own corner, so that tiny or distant cells lose no digits.
        offsets = [xj - corner for xj, corner in zip(x.unbind(1), origin, strict=True)]
        barycentric = [_dot(gradient, offsets) for gradient in gradients]
        barycentric.insert(0, 1 - sum(barycentric[1:], barycentric[0]))
        powers: dict[tuple[int, ...], torch.Tensor] = {(i,): b for i, b in enumerate(barycentric)}
        powers[()] = torch.ones_like(offsets[0])
        for degree in range(2, self.space.degree + 1):
            powers |= {m: powers[m[:-1]] * barycentric[m[-1]] for m in monomials(d, degree)}
        degrees = {factor.element.degree for factor in self.space.factors}
        basis = {k: torch.stack([powers[m] for m in monomials(d, k)]) for k in degrees}
        piola = {"covariant": list(zip(*gradients, strict=True))}
        if hasattr(self, "piola"):
            matrices = self.get_buffer("piola").index_select(0, cell)
            piola["contravariant"] = [row.unbind(1) for row in matrices.unbind(1)]

        results = []
        for number, factor in enumerate(self.space.factors):
            element, table = factor.element, self.get_buffer(f"table_{number}")
            if local is None:
                values = exact_matmul(table.transpose(0, 1), basis[element.degree])
            else:
                polynomial = exact_matmul(table.flatten(1).T, local[number].T)
                polynomial = polynomial.unflatten(0, table.shape[1:])
                values = (polynomial * basis[element.degree]).sum(1)
            if element.mapping != "identity":
                values = torch.stack([_dot(row, values.unbind()) for row in piola[element.mapping]])
            results.append(values)
        return results


def _dot(a: tuple[Tensor, ...], b: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
    total = a[0] * b[0]
    for left, right in zip(a[1:], b[1:], strict=True):
        total = total + left * right
    return total
