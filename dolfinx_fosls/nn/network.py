"""Feed-forward networks as the paper defines them."""

import copy
from collections.abc import Callable, Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import numpy as np
import torch
from torch import Tensor

from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.common.tensor_file import write
from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.nn.chunks import in_chunks
from dolfinx_fosls.nn.io.export import encode_onnx, encode_pt2
from dolfinx_fosls.nn.io.model_files import encode_model, model_header
from dolfinx_fosls.nn.io.parts import Parts
from dolfinx_fosls.nn.io.pickling import StoredModule
from dolfinx_fosls.nn.layers import Activation, Layer
from dolfinx_fosls.nn.precision import ExactLinear, without_autocast
from dolfinx_fosls.nn.tracing import NETWORK_FILES, refuse_torchscript

# Numbers in one intermediate array of a layer-by-layer evaluation.
_CHUNK_ENTRIES = 2**21


class Network(StoredModule):
    """A feed-forward network of sparse layers with an activation per neuron.

    Args:
        layers: First to last; the last has no activation. They are copied.

    Attributes:
        in_features: The input dimension.
        out_features: The output dimension.
        fields: For each named field, the slice of the output that holds it.
        metadata: Facts that are saved with the network, as JSON.
    """

    _rebuilt: ClassVar[tuple[str, ...]] = ("in_features", "out_features", "fields", "stack")
    # The oldest version of the model file that can hold it.
    _format_version: ClassVar[int] = 1

    def __init__(self, layers: Iterable[Layer]) -> None:
        given = list(layers)
        if not given or not all(isinstance(layer, Layer) for layer in given):
            raise InputError("a network needs one or more `Layer` objects")
        for number, (before, after) in enumerate(pairwise(given), start=1):
            if before.out_features != after.in_features:
                raise InputError(
                    f"layer {number} has {before.out_features} neurons, "
                    f"but layer {number + 1} takes {after.in_features} inputs"
                )
        if set(given[-1].activation.kinds) - {"id"}:
            raise InputError("the last layer's activation must be 'id'")
        self._describe(given[0].in_features, given[-1].out_features, {})
        double = any(layer.bias.dtype == torch.float64 for layer in given)
        self.stack = torch.nn.ModuleList(Layer(*layer.to_scipy()) for layer in given)
        self.to(given[0].bias.device, torch.float64 if double else torch.float32)

    def _describe(self, inputs: int, outputs: int, fields: dict[str, slice]) -> None:
        torch.nn.Module.__init__(self)
        self.in_features, self.out_features, self.fields = inputs, outputs, fields
        self.metadata: dict[str, Any] = {}

    @property
    def layers(self) -> list[Layer]:
        """The layers, first to last."""
        return [layer for layer in self.stack if isinstance(layer, Layer)]

    @property
    def depth(self) -> int:
        """The number of layers, the output layer included."""
        return len(self.stack)

    @property
    def size(self) -> int:
        """The number of non-zero weights and biases."""
        return sum(layer.size for layer in self.layers)

    @property
    def like(self) -> Tensor:
        """A tensor of the network's precision, on its device."""
        return self.layers[0].bias

    def forward(self, points: Any) -> Tensor:
        """Evaluate at points (..., in_features), giving (..., out_features)."""
        widest = max(max(len(layer.values), layer.out_features) for layer in self.layers)
        return self._layer_by_layer(self._as_points(points), self.layers, widest, Layer.__call__)

    def realize(self, points: Any) -> Tensor:
        """Evaluate by multiplying out `layers`, a chunk of points at a time.

        Each point costs as many operations as the network's size. Memory stays bounded
        unless the points require a gradient; the weights count as constants.
        """
        layers = self.layers
        widest = max(layer.out_features for layer in layers)
        return self._layer_by_layer(self._as_points(points), layers, widest, _sparse_forward)

    def to_layers(self) -> "Network":
        """A plain `Network` of the present layers, which evaluates and saves them literally."""
        literal = Network(self.layers)
        literal.fields, literal.metadata = dict(self.fields), dict(self.metadata)
        return literal

    def to_sequential(self, max_entries: int = 2**24) -> torch.nn.Sequential:
        """A trainable copy made of dense `torch.nn.Linear` layers and activations.

        Args:
            max_entries: Refuse if the dense matrices would hold more numbers than this.
        """
        layers = self.layers
        entries = sum(layer.in_features * layer.out_features for layer in layers)
        if entries > max_entries:
            raise UnsupportedError(
                f"dense layers would hold {entries:,} numbers, more than max_entries="
                f"{max_entries:,}; raise that limit or use the sparse to_layers()"
            )
        result = torch.nn.Sequential()
        kind = ExactLinear if self.like.dtype == torch.float32 else torch.nn.Linear
        for layer in layers:
            # On "meta", so that no random numbers are drawn for weights that get replaced.
            linear = kind(layer.in_features, layer.out_features, device="meta")
            linear.weight = torch.nn.Parameter(layer.weight.to_dense())
            linear.bias = torch.nn.Parameter(layer.bias.clone())
            result.append(linear)
            if layer.activation.kinds == ["relu"]:
                result.append(torch.nn.ReLU())
            elif layer.activation.kinds != ["id"]:
                result.append(Activation(layer.activation.codes.clone()))
        return result

    def save(self, path: PathLike) -> None:
        """Write the network atomically, in the format that the suffix names.

        `.safetensors` is read back by `load`. `.pt2` (for `torch.export.load`) and `.onnx`
        run without this package and take points of shape (n, in_features) for any n.
        """
        header = model_header(self.fields, self.metadata, self._format_version)
        example = self.like.new_zeros(5, self.in_features)
        encoders = {
            ".safetensors": lambda: encode_model(self._parts(), example.dtype, header),
            ".pt2": lambda: encode_pt2(self, example, header),
            ".onnx": lambda: encode_onnx(self._parts(), example, self.out_features, header),
        }
        suffix = Path(path).suffix.lower()
        if suffix not in encoders:
            raise InputError(
                f"cannot tell the format of {path}: the suffix must be in {list(encoders)}"
            )
        write(path, encoders[suffix]())

    def __prepare_scriptable__(self) -> NoReturn:
        refuse_torchscript(NETWORK_FILES)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not type(self).__module__.startswith("dolfinx_fosls."):
            return super().__reduce_ex__(protocol)  # No file could bring a user's subclass back.
        # The metadata goes with the state, where it need not be JSON.
        header = model_header(self.fields, {}, self._format_version)
        return self._pickled(encode_model(self._parts(), self.like.dtype, header), self.like)

    def _parts(self) -> Parts:
        # The file has no half precision, and float32 holds it exactly.
        return (self if self.like.itemsize >= 4 else copy.deepcopy(self).float()).layers

    def _as_points(self, points: Any, keep_precision: bool = False) -> Tensor:
        like = self.like
        if not isinstance(points, Tensor):
            try:
                # A copy: torch refuses negative strides and warns of read-only arrays.
                points = torch.from_numpy(np.array(points, order="C")).to(like.device)
            except (TypeError, ValueError) as error:
                raise InputError(f"the points are not an array of numbers: {error}") from error
        if points.is_complex():
            raise UnsupportedError("complex points are not supported")
        if points.ndim == 0 or points.shape[-1] != self.in_features:
            raise InputError(
                f"the points must have shape (..., {self.in_features}), not {tuple(points.shape)}"
            )
        if points.device != like.device:
            raise InputError(f"the points are on {points.device}, the network on {like.device}")
        return points if keep_precision else points.to(like.dtype)

    def _layer_by_layer(
        self, points: Tensor, layers: list[Layer], widest: int, step: Callable[..., Tensor]
    ) -> Tensor:
        def evaluate(chunk: Tensor) -> Tensor:
            x = chunk.T.contiguous()
            for layer in layers:
                x = step(layer, x)
            # A sparse layer may ignore the very coordinate that is NaN.
            return x.T.masked_fill(chunk.isnan().any(1, keepdim=True), torch.nan)

        rows = points.reshape(-1, self.in_features)
        values = in_chunks(evaluate, max(1, _CHUNK_ENTRIES // max(widest, 1)), rows)
        return values.reshape(*points.shape[:-1], self.out_features)


def _sparse_forward(layer: Layer, x: Tensor) -> Tensor:
    with without_autocast(x):
        return layer.activation(torch.sparse.mm(layer.weight, x) + layer.bias[:, None])
