"""The model file; docs/formats/model.md describes it."""

import json
from typing import Any

import scipy.sparse as sp
import torch

from dolfinx_fosls.common.tensor_file import Arrays, Format, Header, encode
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.nn.fe.prisms import PrismSpace
from dolfinx_fosls.nn.fe.spaces import ProductSpace
from dolfinx_fosls.nn.io.packing import WRITTEN_BY, expect, pack_space, unpack_space
from dolfinx_fosls.nn.io.parts import MeshParts, Parts
from dolfinx_fosls.nn.layers import Layer

# Version 2 only adds the kind "slabs". The others are written as 1, for older releases to read.
MODEL = Format("network", entries=("structure", "fields", "metadata"), migrations=(lambda _: None,))
_CSR = ("data", "indices", "indptr")


def model_header(fields: dict[str, slice], metadata: dict[str, Any], version: int) -> Header:
    """The entries that the exports have too."""
    try:
        text = json.dumps(metadata, default=_plain)
    except (TypeError, ValueError) as error:
        raise InputError(f"the network's metadata cannot be saved as JSON: {error}") from error
    bounds = {name: [place.start, place.stop] for name, place in fields.items()}
    return MODEL.header(version, written_by=WRITTEN_BY, fields=json.dumps(bounds), metadata=text)


def encode_model(parts: Parts, dtype: torch.dtype, header: Header) -> bytes:
    """The whole file."""
    structure: dict[str, Any] = {"dtype": "float64" if dtype == torch.float64 else "float32"}
    arrays: Arrays = {}
    if isinstance(parts, MeshParts):
        description, arrays = pack_space(parts.space)
        structure |= description | {"kind": "basis", "construction": parts.construction}
        if parts.coefficients is not None:
            structure["kind"], arrays["coefficients"] = "function", parts.coefficients
        if isinstance(parts.space, PrismSpace):
            structure["time"], in_time = pack_space(parts.space.time)
            structure["kind"] = "slabs"
            arrays |= {f"time.{name}": array for name, array in in_time.items()}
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


def unpack_prisms(space: ProductSpace, description: dict[str, Any], arrays: Arrays) -> PrismSpace:
    """The space times the one in time. Raises ValueError or LookupError if they do not fit."""
    own = {name[5:]: array for name, array in arrays.items() if name.startswith("time.")}
    time = unpack_space(description, own)
    expect(time.dim == 1 and all(f.element.mapping == "identity" for f in time.factors), "time")
    expect(time.fields == {name: (i,) for i, name in enumerate(space.fields)}, "fields in time")
    expect(all(f.dofs.max() < f.count for f in (*space.factors, *time.factors)), "dofs")
    return PrismSpace(space.mesh, space.factors, space.fields, time)


def _plain(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"it holds a {type(value).__name__}")
    return value.tolist()
