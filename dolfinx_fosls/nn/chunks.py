"""Evaluation in bounded memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from dolfinx_fosls.nn.tracing import is_traced


def in_chunks(function: Callable[..., Tensor], rows: int, *arrays: Tensor) -> Tensor:
    """Apply `function` to `rows` rows at a time; to all at once in a traced graph."""
    if is_traced() or len(arrays[0]) <= rows:
        return function(*arrays)
    chunks = zip(*(array.split(rows) for array in arrays), strict=True)
    first = function(*next(chunks))
    if first.requires_grad:
        return torch.cat([first, *(function(*chunk) for chunk in chunks)])
    # Small results kept between large temporaries would fragment the heap without bound.
    result = first.new_empty(len(arrays[0]), *first.shape[1:])
    result[:rows] = first
    for number, chunk in enumerate(chunks, start=1):
        result[number * rows : (number + 1) * rows] = function(*chunk)
    return result
