"""Splitting and checking a mesh, against the rest of `read_mesh`.

Run as `python benchmarks/splitting.py`. Each mesh is a slightly shaken grid with one tagged side,
in a binary Gmsh file, which is quickest to parse. "Reading" is all that `read_mesh` does besides:
parsing the file and building the DOLFINx mesh.
Times are CPU times; memory is the peak of NumPy's arrays.
"""

import argparse
import itertools
import tempfile
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import meshio
import numpy as np
from machine import hardware

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.reading import cleaning

CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])
TETRAHEDRA = ["0126", "0236", "0376", "0746", "0456", "0516"]
# The dimension, meshio's cell type, and the cells in one box of the grid.
MESHES = {
    "triangles": (2, "triangle", ["012", "023"]),
    "quadrilaterals": (2, "quad", ["0123"]),
    "tetrahedra": (3, "tetra", TETRAHEDRA),
    "plate": (3, "tetra", TETRAHEDRA),  # one box thick, so that every node is on the boundary
    "prisms": (3, "wedge", ["012456", "023467"]),
    "hexahedra": (3, "hexahedron", ["01234567"]),
}


def left_side(cells, kind, count):
    """The sides of cells whose corners are all among the first `count` nodes."""
    kind, size = {"triangle": ("line", 2), "quad": ("line", 2), "tetra": ("triangle", 3)}.get(
        kind, ("quad", 4)
    )
    cells = cells[(cells < count).sum(axis=1) == size]
    sides = cells[cells < count].reshape(-1, size)
    return kind, np.sort(sides)[:, [0, 1, 3, 2]] if size == 4 else sides


def write_grid(path, name, size, bare):
    dim, kind, parts = MESHES[name]
    boxes = size / len(parts)
    divisions = (
        [round(boxes**0.5)] * 2 + [1] if name == "plate" else [round(boxes ** (1 / dim))] * dim
    )
    shape = np.add(divisions, 1)
    points = np.indices(shape).reshape(dim, -1).T.astype(float)
    points += np.random.default_rng(0).uniform(-0.1, 0.1, points.shape)
    corners = np.indices(divisions).reshape(dim, -1, 1) + CUBE[: 2**dim, :dim].T[:, None]
    nodes = np.ravel_multi_index(tuple(corners), shape)
    cells = nodes[:, [list(map(int, part)) for part in parts]].reshape(-1, len(parts[0]))
    blocks = [(kind, cells)]
    if not bare:  # A group of facets at x = 0.
        blocks.append(left_side(cells[: len(cells) // divisions[0]], kind, np.prod(shape[1:])))
    ones = [np.ones(len(rows), int) for _, rows in blocks]
    tags = {"gmsh:physical": ones, "gmsh:geometrical": ones}
    meshio.write(path, meshio.Mesh(points, blocks, cell_data=tags), "gmsh22", binary=True)
    return len(cells)


def measure(path):
    """The simplices, the seconds of parsing, cleaning and building, and the bytes of cleaning."""
    clean, moments, contents = cleaning.clean, [time.process_time()], []

    def timed_clean(raw, **options):
        contents.append(raw)
        moments.append(time.process_time())
        mesh = clean(raw, **options)
        moments.append(time.process_time())
        return mesh

    with mock.patch.object(cleaning, "clean", timed_clean):
        simplices = fosls.read_mesh(path).num_cells
    moments.append(time.process_time())
    tracemalloc.start()
    clean(*contents)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return simplices, *np.diff(moments), peak


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--meshes", nargs="+", choices=MESHES, default=list(MESHES))
    parser.add_argument("--sizes", type=float, nargs="+", default=[1e5, 1e6])
    parser.add_argument("--bare", action="store_true", help="without a group of facets")
    arguments = parser.parse_args()
    print(hardware())
    print(
        "mesh              cells simplices parse, s build, s split and check, s ratio bytes/simplex"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "grid.msh")
        write_grid(path, "triangles", 100, False)
        fosls.read_mesh(path)  # Imports all that reading needs.
        for name, size in itertools.product(arguments.meshes, arguments.sizes):
            cells = write_grid(path, name, size, arguments.bare)
            simplices, parsing, checking, building, peak = measure(path)
            print(
                f"{name:14} {cells:8} {simplices:9} {parsing:8.2f} {building:8.2f} "
                f"{checking:18.2f} {checking / (parsing + building):5.2f} {peak / simplices:13.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
