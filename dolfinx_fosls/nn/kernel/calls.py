"""When the kernel may be called, and on how many threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from dolfinx_fosls.nn.tracing import is_traced, is_transformed

# Starting a thread takes as long as some thousand points.
POINTS_PER_THREAD = 2**14

native: Any
try:
    native = import_module("dolfinx_fosls.nn.kernel.native")
except ImportError:  # Installed without a compiler.
    native = None


def takes(*tensors: Tensor) -> bool:
    """Whether the kernel is there, and torch loses nothing if it reads these tensors' memory."""
    if native is None or is_traced() or is_transformed():
        return False
    for tensor in tensors:
        if type(tensor) not in (Tensor, torch.nn.Parameter) or not tensor.is_cpu:
            return False
        try:
            tensor.data_ptr()
        except RuntimeError:  # Sparse, or batched by `is_grads_batched`.
            return False
        if unpack_dual(tensor).tangent is not None:
            return False
    return True


def as_array(tensor: Tensor) -> np.ndarray:
    """The tensor's numbers as the kernel reads them, without a copy where possible."""
    return np.ascontiguousarray(tensor.numpy(force=True))


def in_threads[T](work: Callable[[slice], T], count: int, least: int) -> list[T]:
    """Share range(count) among torch's number of threads, in parts no shorter than `least`."""
    threads = min(count // least, torch.get_num_threads())
    if threads <= 1:
        return [work(slice(None))]
    first, *others = (slice(*p) for p in pairwise(count * i // threads for i in range(threads + 1)))
    # A pool that outlived the call would hang in the forked workers of a DataLoader.
    with ThreadPoolExecutor(threads - 1) as pool:
        results = pool.map(work, others)
        return [work(first), *results]
