"""Matrix products that neither autocast nor torch's float32 matmul precision can round."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor


def without_autocast(like: Tensor) -> AbstractContextManager:
    """A context in which operations on the device of `like` keep their precision."""
    return nullcontext() if like.is_meta else torch.autocast(like.device.type, enabled=False)


def exact_matmul(a: Tensor, b: Tensor) -> Tensor:
    """a @ b for dense tensors.

    Both settings leave float64 alone. Unlike a context, that also holds in the backward pass and in
    an exported graph.
    """
    if a.is_mps:  # It has no float64.
        with without_autocast(a):
            return a @ b
    return a @ b if a.dtype == torch.float64 else (a.double() @ b.double()).to(a.dtype)


class ExactLinear(torch.nn.Linear):
    """A float32 `Linear` layer that multiplies in float64."""

    def forward(self, x: Tensor) -> Tensor:
        if x.is_mps:
            return torch.nn.functional.linear(x, self.weight, self.bias)
        result = torch.nn.functional.linear(x.double(), self.weight.double(), self.bias.double())
        return result.to(self.weight.dtype)
