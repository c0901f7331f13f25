"""The model file; docs/formats/model.md describes it."""

import json
from typing import Any

import scipy.sparse as sp
import torch

from dolfinx_fosls.common.tensor_file import Arrays, Format, Header, encode
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.nn.io.packing import WRITTEN_BY, pack_space
from dolfinx_fosls.nn.io.parts import MeshParts, Parts
from dolfinx_fosls.nn.layers import Layer

MODEL = Format("network", entries=("structure", "fields", "metadata"), migrations=())
_CSR = ("data", "indices", "indptr")


def model_header(fields: dict[str, slice], metadata: dict[str, Any]) -> Header:
    """The entries that the exports have too."""
    try:
        text = json.dumps(metadata, default=_plain)
    except (TypeError, ValueError) as error:
        raise InputError(f"the network's metadata cannot be saved as JSON: {error}") from error
    bounds = {name: [place.start, place.stop] for name, place in fields.items()}
    return MODEL.header(written_by=WRITTEN_BY, fields=json.dumps(bounds), metadata=text)


def encode_model(parts: Parts, dtype: torch.dtype, header: Header) -> bytes:
    """The whole file."""
    structure: dict[str, Any] = {"dtype": "float64" if dtype == torch.float64 else "float32"}
    arrays: Arrays = {}
    if isinstance(parts, MeshParts):
        description, arrays = pack_space(parts.space)
        structure |= description | {"kind": "basis", "construction": parts.construction}
        if parts.coefficients is not None:
            structure["kind"], arrays["coefficients"] = "function", parts.coefficients
    else:
        widths = [parts[0].in_features, *(layer.out_features for layer in parts)]
        structure |= {"kind": "layers", "widths": widths}
        for i, layer in enumerate(parts):
            weight, arrays[f"layer.{i}.bias"], arrays[f"layer.{i}.activations"] = layer.to_scipy()
            arrays |= {f"layer.{i}.{name}": getattr(weight, name) for name in _CSR}
    return encode(header | {"structure": json.dumps(structure)}, arrays)


def unpack_layers(widths: list[int], arrays: Arrays) -> list[Layer]:
    """The layers of a file. Raises ValueError or LookupError if the parts do not fit."""
    layers = []
    for i in range(len(widths) - 1):
        entries = tuple(arrays[f"layer.{i}.{name}"] for name in _CSR)
        weight = sp.csr_array(entries, shape=(widths[i + 1], widths[i]))
        weight.check_format(full_check=True)
        layers.append(Layer(weight, arrays[f"layer.{i}.bias"], arrays[f"layer.{i}.activations"]))
    return layers


def _plain(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"it holds a {type(value).__name__}")
    return value.tolist()
