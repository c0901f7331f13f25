from pathlib import Path

from mpi4py import MPI

import pytest
from mesh_files import common_folder

import dolfinx_fosls as fosls


@pytest.fixture
def folder():
    with common_folder() as path:
        yield path


@pytest.fixture
def read(folder):
    """Read bytes as a file of the given name, on all ranks."""

    def read(data, name="mesh.msh", **options):
        path = folder / Path(name).name
        if MPI.COMM_WORLD.rank == 0:
            path.write_bytes(data.encode() if isinstance(data, str) else data)
        return fosls.read_mesh(path, **options)

    return read
