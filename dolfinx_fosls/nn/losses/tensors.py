"""Checking the vectors that users hand to a loss."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.nn.tracing import LOSS_FILES, refuse_torchscript


def as_rows(values: Any, length: int, what: str) -> Tensor:
    """A real tensor of shape (..., length); tensors pass as they are."""
    if torch.jit.is_tracing():
        refuse_torchscript(LOSS_FILES)
    if torch.compiler.is_exporting():
        raise UnsupportedError(f"torch.export cannot record a loss: use {LOSS_FILES}")
    if not isinstance(values, Tensor):
        try:
            values = torch.from_numpy(np.array(values, order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"the {what} are not an array of numbers: {error}") from error
    if values.is_complex() or values.shape[-1:] != (length,):
        raise InputError(
            f"the {what} must be real and of shape (..., {length}), "
            f"not {values.dtype} of shape {tuple(values.shape)}"
        )
    return values
