"""The networks of finite element functions and of bases."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.nn.fe.compiled import CompiledValues
from dolfinx_fosls.nn.fe.mesh_network import MeshNetwork
from dolfinx_fosls.nn.fe.spaces import ProductSpace
from dolfinx_fosls.nn.io.parts import MeshParts
from dolfinx_fosls.nn.kernel import calls


class FunctionNetwork(MeshNetwork):
    """The exact network of finite element fields; made by `to_torch`, `from_arrays` or `load`.

    Networks on one space form a vector space: `a + 2 * b` has the same hidden layers as `a`,
    and coefficients of its own.

    Attributes:
        coefficients: The only parameter: the weights of the shape functions, field by field.
        coefficient_slices: For each field its slice of `coefficients`.
    """

    _rebuilt = ("coefficient_slices",)

    def __init__(
        self, space: ProductSpace, coefficients: Any, construction: str = "everywhere"
    ) -> None:
        components = [factor.element.components for factor in space.factors]
        super().__init__(space, construction, space.slices(components, repeats=True))
        if not isinstance(coefficients, Tensor):
            coefficients = torch.from_numpy(np.array(coefficients, order="C"))
        if coefficients.shape != (sum(space.counts),) or coefficients.is_complex():
            raise InputError(
                f"this space takes {sum(space.counts)} real coefficients, "
                f"not {coefficients.dtype} of shape {tuple(coefficients.shape)}"
            )
        self.coefficients = torch.nn.Parameter(coefficients.detach().to(self.like, copy=True))
        self.coefficient_slices = space.slices(space.counts)

    def _evaluate(self, given: Tensor) -> Tensor:
        coefficients, locator, shapes = self.coefficients, self.locator, self.shapes
        dtype = locator.planes.dtype
        x = given if given.dtype == dtype else given.to(dtype)
        # `functional_call` may have put anything in the place of the coefficients.
        if (
            calls.takes(x, coefficients)
            and coefficients.dtype == dtype
            and coefficients.shape == shapes.compiled.shape
        ):
            rounded = given.dtype == torch.float32 != dtype
            return CompiledValues.apply(coefficients, x, rounded, locator, shapes)
        return shapes.function(coefficients, x, locator(given))

    def _output_polynomials(self) -> list[tuple[sp.csr_array, int]]:
        weights = self.shapes.split(self.coefficients.detach().cpu().double())
        results = []
        for number in self.space.outputs:
            factor = self.space.factors[number]
            reference = np.tensordot(weights[number].numpy()[factor.dofs], factor.element.table, 1)
            physical = self._physical(factor, reference[:, None])[:, 0]
            rows = physical.transpose(1, 0, 2).reshape(factor.element.components, -1)
            results.append((sp.csr_array(rows), factor.element.degree))
        return results

    def _parts(self) -> MeshParts:
        return replace(super()._parts(), coefficients=self.coefficients.detach().cpu().numpy())

    def _with(self, coefficients: Tensor) -> "FunctionNetwork":
        return FunctionNetwork(self.space, coefficients, self.construction).to(self.like)

    def __add__(self, other: "FunctionNetwork") -> "FunctionNetwork":
        if not isinstance(other, FunctionNetwork):
            return NotImplemented
        if other.space.fingerprint != self.space.fingerprint:
            raise InputError(
                "only networks on one mesh and space share their hidden layers; nn.add sums others"
            )
        return self._with(self.coefficients + other.coefficients.to(self.like.device))

    def __radd__(self, other: int) -> "FunctionNetwork":
        # The built-in sum starts from 0.
        return self * 1 if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: float) -> "FunctionNetwork":
        if not isinstance(factor, Real):
            return NotImplemented
        return self._with(self.coefficients * float(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "FunctionNetwork":
        return self * (1 / divisor)

    def __neg__(self) -> "FunctionNetwork":
        return self * -1

    def __sub__(self, other: "FunctionNetwork") -> "FunctionNetwork":
        return self + -other if isinstance(other, FunctionNetwork) else NotImplemented


class BasisNetwork(MeshNetwork):
    """The network of all shape functions of a space; made by `basis_network` or `from_arrays`.

    A scalar shape function has one output, a vector-valued one d consecutive outputs. Each
    component of a Lagrange vector and each row of a matrix has shape functions of its own.

    Attributes:
        num_functions: The number of shape functions.
    """

    _rebuilt = ("num_functions",)

    def __init__(self, space: ProductSpace, construction: str = "everywhere") -> None:
        widths = [factor.count * factor.element.components for factor in space.factors]
        super().__init__(space, construction, space.slices(widths))
        self.num_functions = sum(space.counts)

    def combine(self, weights: Any) -> FunctionNetwork:
        """The network of the sum of weights[i] times shape function i; the weights are copied."""
        return FunctionNetwork(self.space, weights, self.construction).to(self.like)

    def _evaluate(self, given: Tensor) -> Tensor:
        def in_cells(x: Tensor, cell: Tensor) -> Tensor:
            outputs = []
            for number, values in enumerate(self.shapes(x, cell, None)):
                local, count = values.permute(2, 1, 0), self.space.factors[number].count
                dofs = self.shapes.dofs(number, cell)[..., None].expand_as(local)
                spread = local.new_zeros(x.shape[0], count + 1, local.shape[2])
                outputs.append(spread.scatter_add(1, dofs, local)[:, :count].flatten(1))
            return torch.cat(outputs, dim=1)

        return self.shapes.anywhere(in_cells, given.to(self.like.dtype), self.locator(given))

    def _output_polynomials(self) -> list[tuple[sp.csr_array, int]]:
        return [(self._shape_polynomials(f), f.element.degree) for f in self.space.factors]
