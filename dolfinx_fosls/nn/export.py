"""Self-contained `.pt2` and `.onnx` files, with the cell search inside."""

import copy
import io
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from dolfinx_fosls._imports import require
from dolfinx_fosls.errors import UnsupportedError
from dolfinx_fosls.nn.network import Network

_PROTOBUF_LIMIT = 2**31 - 2**24


def write_pt2(network: Network, path: Path, header: dict[str, str]) -> None:
    """Write a program for `torch.export.load`, with the header as the extra file "fosls.json"."""
    # Through memory: torch's writer aborts the process if the disk is full.
    content = io.BytesIO()
    torch.export.save(_trace(network), content, extra_files={"fosls.json": _as_json(header)})
    path.write_bytes(content.getbuffer())


def write_onnx(network: Network, path: Path, header: dict[str, str]) -> None:
    """Write an ONNX model from "points" to "values", with the header as its metadata."""
    for module in ("onnx", "onnxscript"):
        require(module, "saving as .onnx")
    size = sum(tensor.nbytes for tensor in (*network.parameters(), *network.buffers()))
    if size > _PROTOBUF_LIMIT:
        raise UnsupportedError(f"an ONNX file holds 2 GB, this network {size / 1e9:.1f}: use .pt2")
    program = _trace(network)
    with _quiet():
        converted = torch.onnx.export(
            program,
            input_names=["points"],
            output_names=["values"],
            dynamic_shapes=({0: "n"},),
            optimize=False,
            verbose=False,
        )
    assert converted is not None
    model = converted.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # Stack traces, with the paths of this machine.
    for key, value in header.items():
        model.metadata_props.add(key=key, value=value)
    path.write_bytes(model.SerializeToString())


def _trace(network: Network) -> torch.export.ExportedProgram:
    portable = copy.deepcopy(network).cpu().eval()
    example = portable._like.new_zeros(5, network.in_features)
    with _quiet():
        program = torch.export.export(
            portable, (example,), dynamic_shapes=({0: torch.export.Dim("n")},), strict=False
        )
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    return program


def _as_json(header: dict[str, str]) -> str:
    return json.dumps(header | {key: json.loads(header[key]) for key in ("fields", "metadata")})


@contextmanager
def _quiet() -> Iterator[None]:
    """Mute the exporters' remarks on their own internals, which a user can do nothing about."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    finally:
        logger.setLevel(level)
