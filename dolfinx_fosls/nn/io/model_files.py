"""Saving and loading networks; docs/formats/model.md describes the file."""

import json
from math import comb
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import scipy.sparse as sp

from dolfinx_fosls import __version__
from dolfinx_fosls.common.files import PathLike, atomic_path
from dolfinx_fosls.errors import FileError, InputError
from dolfinx_fosls.nn.fe.functions import BasisNetwork, FunctionNetwork
from dolfinx_fosls.nn.fe.mesh_network import CONSTRUCTIONS, MeshNetwork
from dolfinx_fosls.nn.fe.simplices import Simplices, digest
from dolfinx_fosls.nn.fe.spaces import MAPPINGS, Element, Factor, ProductSpace
from dolfinx_fosls.nn.io.export import write_onnx, write_pt2
from dolfinx_fosls.nn.layers import Layer
from dolfinx_fosls.nn.network import Network

FORMAT = "dolfinx_fosls.network"
FORMAT_VERSION = 1
_READERS = {FORMAT: "nn.load", "dolfinx_fosls.loss": "nn.load_loss"}


def save(network: Network, path: PathLike) -> None:
    """Write `network` in the format that the suffix of `path` names."""
    writers = {".safetensors": _write_safetensors, ".pt2": write_pt2, ".onnx": write_onnx}
    suffix = Path(path).suffix.lower()
    if suffix not in writers:
        raise InputError(f"cannot tell the format of {path}: the suffix must be in {list(writers)}")
    try:
        metadata = json.dumps(network.metadata, default=_plain)
    except (TypeError, ValueError) as error:
        raise InputError(f"the network's metadata cannot be saved as JSON: {error}") from error
    header = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "written_by": f"dolfinx_fosls {__version__}",
        "fields": json.dumps({name: [s.start, s.stop] for name, s in network.fields.items()}),
        "metadata": metadata,
    }
    with atomic_path(path) as temporary:
        writers[suffix](network, temporary, header)


def load(path: PathLike) -> Network:
    """Read a network that `save` wrote as `.safetensors`. Needs neither DOLFINx nor MPI.

    Returns:
        A network of the class and precision that was saved, on the CPU.

    Raises:
        FileError: If the file is missing, damaged, foreign or of a newer format.
    """
    if Path(path).suffix.lower() in (".pt2", ".onnx"):
        raise FileError(f"{path} is an export, for torch.export.load or ONNX Runtime to open")
    header, arrays = read_arrays(path, FORMAT, FORMAT_VERSION)
    try:
        network = _restore(json.loads(header["structure"]), arrays)
        network.fields = {name: slice(*s) for name, s in json.loads(header["fields"]).items()}
        network.metadata = json.loads(header["metadata"])
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise FileError(f"{path} holds no valid network: {error!r}") from error
    return network


def _plain(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"it holds a {type(value).__name__}")
    return value.tolist()


def write_arrays(path: Path, header: dict[str, str], arrays: dict[str, np.ndarray]) -> None:
    """Write a safetensors file whose header gains a checksum."""
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    header = header | {"checksum": _checksum(header, arrays)}
    # Not save_file, whose errors are no OSError.
    path.write_bytes(safetensors.numpy.save(arrays, metadata=header))


def read_arrays(
    path: PathLike, format_name: str, newest: int
) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    """The header and arrays of an intact file of the named format, or else a `FileError`."""
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            header = file.metadata() or {}
            _check_format(path, header, format_name, newest)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"cannot read {path}: {error}") from error
    except (safetensors.SafetensorError, TypeError) as error:
        raise FileError(f"{path} is truncated or not a safetensors file ({error})") from error
    if header.get("checksum") != _checksum(header, arrays):
        raise FileError(f"{path} is damaged: its contents do not match its checksum")
    return header, arrays


def _check_format(path: PathLike, header: dict[str, str], format_name: str, newest: int) -> None:
    found, version = header.get("format", ""), header.get("format_version", "")
    if found != format_name or not version.isdecimal():
        package, _, kind = format_name.partition(".")
        advice = f"; {_READERS[found]} reads it" if found in _READERS.keys() - {format_name} else ""
        raise FileError(f"{path} is a safetensors file, but not a {kind} of {package}{advice}")
    if int(version) > newest:
        raise FileError(
            f"{path} has format version {version}, newer than the version {newest} "
            "that this dolfinx_fosls reads: upgrade the package"
        )


def _checksum(header: dict[str, str], arrays: dict[str, np.ndarray]) -> str:
    texts = [header.get(key, "") for key in ("structure", "fields", "metadata")]
    return digest(*texts, *(arrays[name] for name in sorted(arrays)))


def _write_safetensors(network: Network, path: Path, header: dict[str, str]) -> None:
    structure: dict[str, Any] = {"dtype": str(network.like.dtype).removeprefix("torch.")}
    arrays: dict[str, np.ndarray] = {}
    if isinstance(network, MeshNetwork):
        description, arrays = pack_space(network.space)
        structure |= description | {"kind": "basis", "construction": network.construction}
        if isinstance(network, FunctionNetwork):
            structure["kind"] = "function"
            arrays["coefficients"] = network.coefficients.detach().cpu().numpy()
    else:
        widths = [network.in_features, *(layer.out_features for layer in network.layers)]
        structure |= {"kind": "layers", "widths": widths}
        for i, layer in enumerate(network.layers):
            weight, arrays[f"layer.{i}.bias"], arrays[f"layer.{i}.activations"] = layer.to_scipy()
            for name in ("data", "indices", "indptr"):
                arrays[f"layer.{i}.{name}"] = getattr(weight, name)
    write_arrays(path, header | {"structure": json.dumps(structure)}, arrays)


def _restore(structure: dict[str, Any], arrays: dict[str, np.ndarray]) -> Network:
    if structure["kind"] == "layers":
        layers, widths = [], structure["widths"]
        for i in range(len(widths) - 1):
            parts = tuple(arrays[f"layer.{i}.{name}"] for name in ("data", "indices", "indptr"))
            weight = sp.csr_array(parts, shape=(widths[i + 1], widths[i]))
            weight.check_format(full_check=True)
            layers.append(
                Layer(weight, arrays[f"layer.{i}.bias"], arrays[f"layer.{i}.activations"])
            )
        return Network(layers)

    space, construction = unpack_space(structure, arrays), structure["construction"]
    _expect(construction in CONSTRUCTIONS, "construction")
    network: Network
    if structure["kind"] == "basis":
        network = BasisNetwork(space, construction)
    else:
        network = FunctionNetwork(space, arrays["coefficients"], construction)
    return network.float() if structure["dtype"] == "float32" else network


def pack_space(space: ProductSpace) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A space as a description for JSON and named arrays."""
    factors, arrays = [], {"vertices": space.mesh.vertices, "cells": space.mesh.cells}
    for i, factor in enumerate(space.factors):
        element = factor.element
        facts = {key: getattr(element, key) for key in ("name", "degree", "mapping")}
        factors.append(facts | {"count": factor.count})
        arrays[f"factor.{i}.table"], arrays[f"factor.{i}.dofs"] = element.table, factor.dofs
        arrays[f"factor.{i}.entities"] = element.entities
    return {"factors": factors, "fields": space.fields}, arrays


def unpack_space(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> ProductSpace:
    """The inverse of `pack_space`. Raises ValueError or LookupError if the parts do not fit."""
    cells, vertices = arrays["cells"], arrays["vertices"]
    _expect(cells.min() >= 0 and cells.shape[1:] == (vertices.shape[1] + 1,), "cells")
    mesh, factors = Simplices(vertices, cells), []
    for i, facts in enumerate(description["factors"]):
        table, entities, dofs = (arrays[f"factor.{i}.{x}"] for x in ("table", "entities", "dofs"))
        components = 1 if facts["mapping"] == "identity" else mesh.dim
        shape = (len(entities), components, comb(mesh.dim + facts["degree"], mesh.dim))
        _expect(facts["mapping"] in MAPPINGS and table.shape == shape, "element")
        _expect(dofs.shape == (len(cells), len(table)), "dofs")
        _expect(0 <= dofs.min() <= dofs.max() <= facts["count"], "dofs")
        element = Element(facts["name"], facts["degree"], facts["mapping"], table, entities)
        factors.append(Factor(element, dofs, facts["count"]))
    return ProductSpace(
        mesh, tuple(factors), {k: tuple(v) for k, v in description["fields"].items()}
    )


def _expect(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"invalid {what}")
