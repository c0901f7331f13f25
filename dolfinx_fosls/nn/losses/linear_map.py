"""A constant linear map as an operation of autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

type Multiply = Callable[[Tensor, bool], Tensor]


class LinearMap(torch.autograd.Function):
    """`apply(x, multiply, transposed)` maps the last axis of x, with derivatives of any order.

    `multiply(rows, transposed)` applies the matrix, or its transpose, to each row of a matrix.
    """

    @staticmethod
    def forward(x: Tensor, multiply: Multiply, transposed: bool) -> Tensor:
        rows = multiply(x.detach().reshape(x.shape[:-1].numel(), x.shape[-1]), transposed)
        # Detached, or autograd would take the result for a view and forbid changes in place.
        return rows.reshape(*x.shape[:-1], rows.shape[-1]).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, ctx.multiply, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        return LinearMap.apply(outer, ctx.multiply, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return LinearMap.apply(tangent, ctx.multiply, ctx.transposed)

    @staticmethod
    def vmap(info: Any, dims: tuple, x: Tensor, multiply: Multiply, transposed: bool) -> tuple:
        return LinearMap.apply(x.movedim(dims[0], 0), multiply, transposed), 0
