"""Networks and losses from their files."""

from pathlib import Path
from typing import Any

import torch

from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.common.tensor_file import Arrays, Contents
from dolfinx_fosls.errors import FileError
from dolfinx_fosls.nn.fe.functions import BasisNetwork, FunctionNetwork
from dolfinx_fosls.nn.fe.mesh_network import CONSTRUCTIONS
from dolfinx_fosls.nn.fe.slabs import SlabNetwork
from dolfinx_fosls.nn.io.loss_files import LOSS, unpack_functional
from dolfinx_fosls.nn.io.model_files import MODEL, unpack_layers, unpack_prisms
from dolfinx_fosls.nn.io.packing import expect, unpack_space
from dolfinx_fosls.nn.io.pickling import DECODERS, SOURCE
from dolfinx_fosls.nn.losses.loss import Loss
from dolfinx_fosls.nn.network import Network


def load(path: PathLike) -> Network:
    """Read a network that `save` wrote as `.safetensors`. Needs neither DOLFINx nor MPI.

    Returns:
        A network of the class and precision that was saved, on the CPU.

    Raises:
        FileError: If the file is missing, damaged, foreign or of a newer format.
    """
    if Path(path).suffix.lower() in (".pt2", ".onnx"):
        raise FileError(f"{path} is an export, for torch.export.load or ONNX Runtime to open")
    return _network(path, MODEL.read(path))


def load_loss(path: PathLike) -> Loss:
    """Read what `LeastSquaresLoss.save` wrote. Needs neither DOLFINx nor MPI.

    Raises:
        FileError: If the file is missing, damaged, foreign or of a newer format.
    """
    return _loss(path, LOSS.read(path))


def _network(source: PathLike, contents: Contents) -> Network:
    with MODEL.interpreting(source):
        network = _bare_network(contents.entries["structure"], contents.arrays)
        network.fields = {name: slice(*s) for name, s in contents.entries["fields"].items()}
        network.metadata = contents.entries["metadata"]
    return network


def _bare_network(structure: dict[str, Any], arrays: Arrays) -> Network:
    if structure["kind"] == "layers":
        return Network(unpack_layers(structure["widths"], arrays))
    space, construction = unpack_space(structure, arrays), structure["construction"]
    expect(construction in CONSTRUCTIONS, "construction")
    network: Network
    if structure["kind"] == "basis":
        network = BasisNetwork(space, construction)
    elif structure["kind"] == "slabs":
        prisms = unpack_prisms(space, structure["time"], arrays)
        network = SlabNetwork(prisms, torch.from_numpy(arrays["coefficients"]), construction)
    else:
        network = FunctionNetwork(space, arrays["coefficients"], construction)
    return network.float() if structure["dtype"] == "float32" else network


def _loss(source: PathLike, contents: Contents) -> Loss:
    with LOSS.interpreting(source):
        return Loss(unpack_functional(contents.entries["structure"], contents.arrays))


DECODERS[MODEL.name] = lambda data: _network(SOURCE, MODEL.decode(SOURCE, data))
DECODERS[LOSS.name] = lambda data: _loss(SOURCE, LOSS.decode(SOURCE, data))
