"""Calling a user's model, whatever precision, device or array library it expects."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.nn import Network

CHUNK = 2**14
"""Points that a model gets at once."""


class Model:
    """A torch module or a callable, as a map of float64 arrays (n, d) -> (n, outputs).

    Attributes:
        fields: The names of the fields, if the model is a network of this package.
    """

    def __init__(self, model: Any) -> None:
        if not callable(model):
            raise InputError(
                f"the model must be a torch module or a callable, not a {type(model).__name__}"
            )
        self._model = model
        self.fields = list(model.fields) if isinstance(model, Network) else []
        self._modules = list(model.modules()) if isinstance(model, torch.nn.Module) else []
        tensors = chain(model.parameters(), model.buffers()) if self._modules else ()
        own = [tensor.new_empty(0) for tensor in tensors if tensor.is_floating_point()][:1]
        # Ways to pass points, tried in turn: as a tensor like this one, or (None) as an array.
        self._ways: list[Tensor | None] = [*own] or [
            torch.empty(0, dtype=torch.float64),
            torch.empty(0, dtype=torch.float32),
            None,
        ]
        self._differentiable = True

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Switch dropout and the like off for the block."""
        training = [module for module in self._modules if module.training]
        for module in training:
            module.training = False
        try:
            yield
        finally:
            for module in training:
                module.training = True

    def __call__(self, points: np.ndarray) -> np.ndarray:
        chunks = np.split(points, range(CHUNK, len(points), CHUNK))
        return np.concatenate([_array(self._evaluate(chunk)[1]) for chunk in chunks])

    def with_gradients(self, points: np.ndarray, outputs: list[int]) -> np.ndarray:
        """All values, then the gradients of some outputs, which are NaN if autograd has none."""
        x, values = self._evaluate(points)
        gradients = np.full((len(points), len(outputs), points.shape[1]), np.nan)
        if self._differentiable and values.requires_grad:
            with torch.enable_grad():
                for i, output in enumerate(outputs):
                    total = values[:, output].sum()
                    (found,) = torch.autograd.grad(total, x, retain_graph=True, allow_unused=True)
                    if found is not None:
                        gradients[:, i] = _array(found)
        return np.hstack([_array(values), gradients.reshape(len(points), -1)])

    def _evaluate(self, points: np.ndarray) -> tuple[Any, Tensor]:
        failures = []
        for way in self._ways:
            # Tracked first: a model may differentiate itself to get its flux.
            for tracked in (True, False) if way is not None and self._differentiable else (False,):
                x = points.copy() if way is None else way.new_tensor(points, requires_grad=tracked)
                try:
                    with torch.enable_grad(), warnings.catch_warnings():
                        warnings.filterwarnings("ignore", "__array", DeprecationWarning)
                        result = self._model(x)
                except Exception as error:
                    failures.append(error)
                    continue
                self._ways, self._differentiable = [way], tracked
                return x, _checked(result, points)
        raise failures[0]


def _checked(result: Any, points: np.ndarray) -> Tensor:
    if not isinstance(result, Tensor | np.ndarray):
        raise InputError(f"the model must return one tensor or array, not {type(result).__name__}")
    values = result if isinstance(result, Tensor) else torch.from_numpy(result.copy())
    if values.is_complex() or values.ndim == 0 or len(values) != len(points):
        raise InputError(
            f"for points of shape {points.shape} the model must return real values of shape "
            f"({len(points)}, components), not {values.dtype} of shape {tuple(values.shape)}"
        )
    with torch.enable_grad():
        values = values.reshape(len(points), -1)
    finite = values.isfinite().all(dim=1).cpu().numpy()
    if not finite.all():
        raise InputError(f"the model is NaN or infinite at {points[finite.argmin()].tolist()}")
    return values


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
