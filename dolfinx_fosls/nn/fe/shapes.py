"""The subnetwork of one cell, evaluated directly and differentiably."""

import numpy as np
import torch
from torch import Tensor

from dolfinx_fosls.common.monomials import monomials
from dolfinx_fosls.nn.fe.spaces import ProductSpace


class ShapeFunctions(torch.nn.Module):
    """Evaluates a space's shape functions at points whose cells are known.

    Points run along the last axis throughout, where torch's kernels are fastest.
    """

    frames: Tensor

    def __init__(self, space: ProductSpace, dtype: np.dtype) -> None:
        super().__init__()
        self.space = space
        mesh = space.mesh
        arrays = {"frames": mesh.frames.astype(dtype, copy=False)}
        if any(factor.element.mapping == "contravariant" for factor in space.factors):
            arrays["piola"] = mesh.push_forward("contravariant").astype(dtype)
        for number, factor in enumerate(space.factors):
            arrays[f"dofs_{number}"] = factor.dofs
            arrays[f"table_{number}"] = factor.element.table.astype(dtype)
        for name, array in arrays.items():
            tensor = torch.from_numpy(np.ascontiguousarray(array))
            self.register_buffer(name, tensor, persistent=False)
        self.padded = [bool(factor.dofs.max() == factor.count) for factor in space.factors]

    def dofs(self, number: int, cell: Tensor) -> Tensor:
        """The numbers of one factor's shape functions on the cells, (points, functions)."""
        return self.get_buffer(f"dofs_{number}").index_select(0, cell).long()

    def split(self, coefficients: Tensor) -> list[Tensor]:
        """Each factor's coefficients, followed by a zero if it leaves shape functions out."""
        pieces = zip(coefficients.split(self.space.counts), self.padded, strict=True)
        return [torch.cat([c, c.new_zeros(1)]) if padded else c for c, padded in pieces]

    def forward(self, x: Tensor, cell: Tensor, weights: list[Tensor] | None) -> list[Tensor]:
        """For each factor its values (components, points) with the given coefficients.

        Without coefficients, those of each shape function, (components, functions, points).
        """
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
            if weights is None:
                values = table.transpose(0, 1) @ basis[element.degree]
            else:
                dofs = self.dofs(number, cell)
                local = weights[number].index_select(0, dofs.flatten()).view(-1, len(table))
                polynomial = (table.flatten(1).T @ local.T).unflatten(0, table.shape[1:])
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
