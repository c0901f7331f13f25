"""Writing small mesh files, and measuring what was read from them."""

import shutil
import tempfile
from contextlib import contextmanager
from math import factorial
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

FILES = Path(__file__).parents[1] / "mesh" / "reading" / "files"
SQUARE = {1: (0, 0, 0), 2: (1, 0, 0), 3: (1, 1, 0), 4: (0, 1, 0)}
HALVES = [(2, 1, (1, 2, 3)), (2, 2, (1, 3, 4))]
_GMSH_DIMS = {15: 0, 1: 1, 2: 2, 3: 2, 4: 3, 5: 3, 6: 3}


@contextmanager
def common_folder(comm=MPI.COMM_WORLD):
    """A temporary folder that all ranks share."""
    folder = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield folder
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)


def msh(nodes=SQUARE, elements=HALVES, names=(), version="2.2", order=None):
    """An MSH file from {label: point}, [(type, group, labels)] and [(dim, group, name)].

    `order` is "<" or ">" for a binary file.
    """

    def put(code, *values):
        if order:
            return np.array(values, order + code).tobytes()
        return " ".join(map(str, values)).encode() + b" "

    def section(name, *parts):
        return b"$%s\n%s\n$End%s\n" % (name, b"".join(parts), name)

    end = b"" if order else b"\n"
    header = f"{version} {int(bool(order))} 8".encode() + (b"\n" + put("i4", 1) if order else b"")
    listed = "".join(f'\n{dim} {group} "{name}"' for dim, group, name in names)
    data = section(b"MeshFormat", header) + section(
        b"PhysicalNames", f"{len(names)}{listed}".encode()
    )
    if version == "2.2":
        rows = [put("i4", label) + put("f8", *x) + end for label, x in nodes.items()]
        data += section(b"Nodes", b"%d\n" % len(nodes), *rows)
        rows = [
            put("i4", *((kind, 1, 2, i) if order else (i, kind, 2)), group, 1, *labels) + end
            for i, (kind, group, labels) in enumerate(elements, 1)
        ]
        return data + section(b"Elements", b"%d\n" % len(elements), *rows)

    # One entity an element, in order of dimension.
    elements = sorted(elements, key=lambda element: _GMSH_DIMS[element[0]])
    dims = [_GMSH_DIMS[kind] for kind, _, _ in elements]
    entities, blocks = [put("u8", *map(dims.count, range(4)))], []
    for i, (dim, (kind, group, labels)) in enumerate(zip(dims, elements, strict=True), 1):
        groups = put("u8", 1) + put("i4", group) if group else put("u8", 0)
        box = put("f8", *[0] * (6 if dim else 3))
        entities.append(put("i4", i) + box + groups + (put("u8", 0) if dim else b"") + end)
        blocks.append(put("i4", dim, i, kind) + put("u8", 1, i, *labels) + end)
    count = len(elements)
    return (
        data
        + section(b"Entities", *entities)
        + section(
            b"Nodes",
            put("u8", 1, len(nodes), min(nodes), max(nodes)) + put("i4", 2, 1, 0),
            put("u8", len(nodes), *nodes) + put("f8", *np.ravel(list(nodes.values()))),
        )
        + section(b"Elements", put("u8", count, count, 1, count), *blocks)
    )


def _owned_simplices(domain, dim, entities):
    topology = domain.mesh.topology
    topology.create_connectivity(dim, domain.dim)
    owned = entities[entities < topology.index_map(dim).size_local]
    corners = domain.mesh.geometry.x[dolfinx.mesh.entities_to_geometry(domain.mesh, dim, owned)]
    edges = corners[:, 1:] - corners[:, :1]
    sizes = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))) / factorial(dim)
    total = domain.comm.allreduce(sizes.sum())
    return total, domain.comm.allreduce(sizes @ corners[:, :, 0].mean(axis=1)) / total


def region(domain, label=None):
    """The measure of a region, and the x of its centroid."""
    return _owned_simplices(domain, domain.dim, domain.cells(label))


def side(domain, label=None):
    """The measure of a group of facets, and the x of its centroid."""
    return _owned_simplices(domain, domain.dim - 1, domain.facets(label))


def edge(domain, label):
    """The length of a group of edges, and the x of its centroid."""
    return _owned_simplices(domain, 1, domain.entities(label, dim=1)[1])


def vertices(domain, label):
    """The sorted coordinates of a group of points."""
    mesh, (_, found) = domain.mesh, domain.entities(label, dim=0)
    own = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, 0, found)[:, 0], : domain.dim]
    return np.unique(np.concatenate(domain.comm.allgather(own)), axis=0).tolist()


def second_order(corners, edges):
    """The corners, and then the middles of edges such as "01 12"."""
    corners = np.array(corners, float)
    return np.vstack([corners, [corners[[int(a), int(b)]].mean(axis=0) for a, b in edges.split()]])
