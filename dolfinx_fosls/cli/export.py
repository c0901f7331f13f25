"""`fosls export`: a model in another format. Needs neither DOLFINx nor MPI."""

from argparse import Namespace

from dolfinx_fosls import nn
from dolfinx_fosls.errors import FileError


def run(options: Namespace) -> int:
    """Convert the model."""
    if options.target.exists() and not options.overwrite:
        raise FileError(f"{options.target} exists; pass --overwrite to replace it")
    network = nn.load(options.model)
    if options.float32:
        network = network.float()
    if options.layers:
        network = network.to_layers()
    network.save(options.target)
    print(f"wrote {options.target}")
    return 0
