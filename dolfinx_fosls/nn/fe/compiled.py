"""A function's values and first derivatives by the kernel, as an operation of autograd."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dolfinx_fosls.common.monomials import monomials
from dolfinx_fosls.nn.fe.spaces import MAPPINGS, ProductSpace
from dolfinx_fosls.nn.kernel import calls

# For coefficients that are a matrix: the rows (int32) that each point adds up, and their shares.
type Blend = tuple[np.ndarray, np.ndarray]


class CompiledSpace:
    """A space as the kernel reads it. Never changed, so copies share it."""

    def __init__(self, space: ProductSpace, dtype: np.dtype) -> None:
        mesh, d = space.mesh, space.mesh.dim
        # Monomials of all degrees in one list; from degree 2, each is a product of two before it.
        listed = [m for degree in range(max(space.degree, 1) + 1) for m in monomials(d, degree)]
        place = {monomial: i for i, monomial in enumerate(listed)}
        products = np.array([(place[m[:-1]], place[m[-1:]]) for m in listed[d + 2 :]], np.int32)
        factors = [
            (
                MAPPINGS.index(factor.element.mapping),
                *factor.element.table.shape[:2],
                place[(0,) * factor.element.degree],
                factor.element.table.shape[2],
                first,
                factor.count,
                np.ascontiguousarray(factor.element.table, np.float64),
                np.ascontiguousarray(factor.dofs, np.int32),
            )
            for factor, first in zip(space.factors, accumulate([0, *space.counts]), strict=False)
        ]
        piola = mesh.contravariant if space.has_contravariant else np.empty(0)
        self._outputs = tuple(factors[number] for number in space.outputs)
        self._arguments = (d, dtype == np.float32, mesh.frames, piola, products)
        self._width = sum(space.factors[number].element.components for number in space.outputs)
        self.shape = (sum(space.counts),)

    def __deepcopy__(self, memo: dict) -> "CompiledSpace":
        return self

    def _described(self, blends: Sequence[Blend], part: slice) -> tuple:
        if not blends:
            return *self._arguments, self._outputs
        pairs = zip(self._outputs, blends, strict=True)
        return *self._arguments, tuple((*f, r.shape[1], r[part], s[part]) for f, (r, s) in pairs)

    def evaluate(
        self,
        coefficients: np.ndarray,
        x: np.ndarray,
        cells: np.ndarray,
        blends: Sequence[Blend] = (),
    ) -> np.ndarray:
        """The values (n, outputs) at points (n, d) in their cells; `blends` are by output."""
        values = np.empty((len(x), self._width), x.dtype)

        def work(part: slice) -> None:
            calls.native.evaluate(
                *self._described(blends, part), coefficients, x[part], cells[part], values[part]
            )

        calls.in_threads(work, len(x), calls.POINTS_PER_THREAD)
        return values

    def pull_back(
        self,
        coefficients: np.ndarray,
        x: np.ndarray,
        cells: np.ndarray,
        outer: np.ndarray,
        wanted: tuple[bool, ...],
        blends: Sequence[Blend] = (),
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients by coefficients and points from that by the values; empty if not wanted."""
        by_points = np.empty_like(x if wanted[1] else x[:0])

        def work(part: slice) -> np.ndarray:
            own = np.zeros(len(coefficients) if wanted[0] else 0)
            given = (coefficients, x[part], cells[part], outer[part])
            calls.native.pull_back(*self._described(blends, part), *given, own, by_points[part])
            return own

        # Each thread clears and adds a whole gradient, which its points must be worth.
        least = max(calls.POINTS_PER_THREAD, wanted[0] * len(coefficients) // 16)
        first, *others = calls.in_threads(work, len(x), least)
        return sum(others, first).astype(x.dtype, copy=False), by_points


class CompiledValues(torch.autograd.Function):
    """`apply(coefficients, x, rounded, locator, shapes)` equals `shapes.function` in x's cells.

    It has no `setup_context`, which would double the time for one point; `torch.func` never gets
    here.
    """

    @staticmethod
    def forward(
        ctx: Any, coefficients: Tensor, x: Tensor, rounded: bool, locator: Any, shapes: Any
    ) -> Tensor:
        points = calls.as_array(x)
        ctx.cells, ctx.shapes = locator.by_kernel(points, rounded), shapes
        ctx.save_for_backward(coefficients, x)
        weights = calls.as_array(coefficients)
        return torch.from_numpy(shapes.compiled.evaluate(weights, points, ctx.cells))

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        saved, wanted, further = ctx.saved_tensors, ctx.needs_input_grad, torch.is_grad_enabled()
        if not further and calls.takes(outer):
            arrays = (*map(calls.as_array, saved), ctx.cells, calls.as_array(outer))
            both = map(torch.from_numpy, ctx.shapes.compiled.pull_back(*arrays, wanted))
            return *(g if w else None for g, w in zip(both, wanted, strict=False)), None, None, None
        with torch.enable_grad():
            # Aliases keep the derivatives partial where the points depend on the coefficients.
            inputs = [tensor.view_as(tensor) for tensor in saved]
            values = ctx.shapes.function(*inputs, torch.from_numpy(ctx.cells))
        varied = [tensor for tensor, w in zip(inputs, wanted, strict=False) if w]
        found = iter(torch.autograd.grad(values, varied, outer, create_graph=further))
        return tuple(next(found) if w else None for w in wanted)
