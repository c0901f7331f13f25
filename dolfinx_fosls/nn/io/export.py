"""Self-contained `.pt2` and `.onnx` files, with the cell search inside."""

import copy
import io
import json
from pathlib import Path

import torch

from dolfinx_fosls.common.imports import require
from dolfinx_fosls.nn.network import Network


def write_pt2(network: Network, path: Path, header: dict[str, str]) -> None:
    """Write a program for `torch.export.load`, with the header as the extra file "fosls.json"."""
    portable = copy.deepcopy(network).cpu().eval()
    example = portable.like.new_zeros(5, network.in_features)
    batch = {0: torch.export.Dim("n")}
    program = torch.export.export(portable, (example,), dynamic_shapes=(batch,), strict=False)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # It holds the paths of this machine.
    facts = header | {key: json.loads(header[key]) for key in ("fields", "metadata")}
    # Through memory, so that a failing disk raises OSError and not from within torch's writer.
    content = io.BytesIO()
    torch.export.save(program, content, extra_files={"fosls.json": json.dumps(facts)})
    path.write_bytes(content.getbuffer())


def write_onnx(network: Network, path: Path, header: dict[str, str]) -> None:
    """Write an ONNX model with the header as its metadata."""
    model = require("dolfinx_fosls.nn.io.onnx_graph", "saving as .onnx").to_onnx(network)
    for key, value in header.items():
        model.metadata_props.add(key=key, value=value)
    path.write_bytes(model.SerializeToString())
