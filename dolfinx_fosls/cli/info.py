"""`fosls info`: what a mesh, a model or the installation holds."""

import math
import os
import platform
import shlex
import shutil
import sys
import sysconfig
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from dolfinx_fosls import __version__
from dolfinx_fosls.cli import failures
from dolfinx_fosls.common import runtime
from dolfinx_fosls.common.imports import require
from dolfinx_fosls.errors import MissingDependencyError

if TYPE_CHECKING:
    import numpy as np

    from dolfinx_fosls.mesh import Domain

type _Facts = Iterator[tuple[str, object]]

_PACKAGES = ["torch", "numpy", "scipy", "safetensors", "meshio", "h5py", "matplotlib", "onnx"]


def run(options: Namespace) -> int:
    """Print the description."""
    path = options.file
    if path is None:
        _print(_installation(), speak=_is_first_rank)
    elif path.suffix.lower() in (".safetensors", ".pt2", ".onnx"):
        _print(_model(path))
    else:

        def describe() -> int:
            mesh = require("dolfinx_fosls.mesh", "reading a mesh")
            domain = mesh.read_mesh(
                path, tag_array=options.tag_array, facets=options.facets, merge=options.merge
            )
            _print(_mesh(domain), speak=_is_first_rank)
            return 0

        return failures.run_together(describe)
    return 0


def _is_first_rank() -> bool:
    return "mpi4py.MPI" not in sys.modules or sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0


def _print(facts: _Facts, speak: Callable[[], bool] = lambda: True) -> None:
    rows = list(facts)
    width = max(len(name) for name, _ in rows)
    if speak():
        print("\n".join(f"{name:{width}}  {value}".rstrip() for name, value in rows))


def _model(path: Path) -> _Facts:
    from dolfinx_fosls import nn

    network = nn.load(path)
    yield "model", f"{network.in_features} inputs, {network.out_features} outputs"
    for name, columns in network.fields.items():
        yield f"field {name}", f"outputs {columns.start}:{columns.stop}"
    yield "network", repr(network).partition("\n")[0].removesuffix("(")
    yield "precision", str(network.like.dtype).removeprefix("torch.")
    yield "depth", network.depth
    if isinstance(network, nn.SlabNetwork):  # Its layers may be far too large to count.
        yield "time", f"{network.times[0]:g} to {network.times[-1]:g}, the first input"
        yield "coefficients", f"{len(network.coefficients):,}"
    else:
        yield "size", f"{network.size:,} non-zero weights and biases"
    yield from ((name, value) for name, value in network.metadata.items() if value is not None)


def _mesh(domain: "Domain") -> _Facts:
    shape, sides = ("triangles", "edges") if domain.dim == 2 else ("tetrahedra", "faces")
    vertices = domain.mesh.topology.index_map(0).size_global
    yield "mesh", f"{domain.dim}D, {vertices:,} vertices"
    yield "bounding box", " x ".join(f"[{a:.6g}, {b:.6g}]" for a, b in domain.bounding_box.T)
    yield "cells", _extent(domain, domain.dim, domain.cells(), shape)
    if domain.split_cells:
        yield "split from", ", ".join(f"{n:,} {shapes}" for shapes, n in domain.split_cells.items())
    yield "boundary", _extent(domain, domain.dim - 1, domain.facets(), sides)
    for number in domain.cell_numbers:
        extent = _extent(domain, domain.dim, domain.cells(number), shape)
        yield _label("region", number, domain.cell_names), extent
    for number in domain.facet_numbers:
        facets = domain.facets(number)
        extent = _extent(domain, domain.dim - 1, facets, sides)
        if domain.comm.allreduce(not set(facets).issubset(domain.facets())):
            extent += " (not all on the boundary)"
        yield _label("facets", number, domain.facet_names), extent
    lower = [("edges", 1, domain.edge_groups), ("points", 0, domain.point_groups)]
    for kind, dim, groups in lower:
        for number in sorted(groups.values):
            extent = _extent(domain, dim, domain.entities(number, dim=dim)[1], kind)
            yield _label(kind, number, groups.names), extent
    if not domain.cell_numbers + domain.facet_numbers and not any(g.values for *_, g in lower):
        yield "groups", 'none; select by a condition, as in --dirichlet "x < 1e-9 = 0"'


def _label(kind: str, number: int, names: Mapping[str, int]) -> str:
    return " ".join([kind, str(number), *(f'"{name}"' for name in names if names[name] == number)])


def _extent(domain: "Domain", dim: int, entities: "np.ndarray", kind: str) -> str:
    import dolfinx
    import numpy as np

    mesh = domain.mesh
    mesh.topology.create_connectivity(dim, domain.dim)
    owned = entities[entities < mesh.topology.index_map(dim).size_local]
    if dim == 0:
        count = domain.comm.allreduce(len(owned))
        return f"{count:,} {'vertex' if count == 1 else 'vertices'}"
    corners = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim, owned)]
    edges = corners[:, 1:] - corners[:, :1]
    size = np.linalg.svdvals(edges).prod(axis=1).sum() / math.factorial(dim)
    count, size = domain.comm.allreduce(np.array([len(owned), size]))
    return f"{count:,.0f} {kind}, {['length', 'area', 'volume'][dim - 1]} {size:.12g}"


def _installation() -> _Facts:
    yield "dolfinx_fosls", __version__
    yield "Python", f"{platform.python_version()} ({sys.executable})"
    for package in _PACKAGES:
        try:
            yield package, metadata.version(package)
        except metadata.PackageNotFoundError:
            yield package, "not installed"
    runtime.refuse_launcher_before_mpi_starts()
    try:
        dolfinx, mpi, petsc = (
            require(name, "solving") for name in ("dolfinx", "mpi4py.MPI", "petsc4py.PETSc")
        )
    except MissingDependencyError as error:
        yield "DOLFINx", error
        return
    runtime.prepare()
    yield "DOLFINx", dolfinx.__version__
    solvers = filter(petsc.Sys.hasExternalPackage, ["mumps", "superlu_dist", "hypre"])
    yield "PETSc", f"{'.'.join(map(str, petsc.Sys.getVersion()))} with {', '.join(solvers)}"
    vendor, version = mpi.get_vendor()
    yield "MPI", f"{vendor} {'.'.join(map(str, version))}, ranks: {mpi.COMM_WORLD.size}"
    yield "mpirun", shutil.which("mpirun", path=Path(sys.executable).parent) or "the system's"
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    yield "C compiler", shutil.which(compiler) or f"{compiler} is missing, and solving needs it"
