"""Self-contained `.pt2` and `.onnx` files, with the cell search inside."""

import copy
import io
import json

import torch

from dolfinx_fosls.common.imports import require
from dolfinx_fosls.common.tensor_file import Header
from dolfinx_fosls.nn.io.parts import Parts


def encode_pt2(network: torch.nn.Module, example: torch.Tensor, header: Header) -> bytes:
    """A program for `torch.export.load`, with the header as the extra file "fosls.json"."""
    portable = copy.deepcopy(network).cpu().eval()
    batch = {0: torch.export.Dim("n")}
    program = torch.export.export(portable, (example.cpu(),), dynamic_shapes=(batch,), strict=False)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # It holds the paths of this machine.
    facts = header | {key: json.loads(header[key]) for key in ("fields", "metadata")}
    content = io.BytesIO()
    torch.export.save(program, content, extra_files={"fosls.json": json.dumps(facts)})
    return content.getvalue()


def encode_onnx(parts: Parts, example: torch.Tensor, outputs: int, header: Header) -> bytes:
    """An ONNX model with the header as its metadata."""
    graph = require("dolfinx_fosls.nn.io.onnx_graph", "saving as .onnx")
    model = graph.to_onnx(parts, example.cpu().numpy().dtype, example.shape[1], outputs)
    for key, value in header.items():
        model.metadata_props.add(key=key, value=value)
    return model.SerializeToString()
