"""Exodus, MED and Nastran files."""

import io

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
from mesh_files import region, second_order, side
from pytest import approx
from scipy.io import netcdf_file

import dolfinx_fosls as fosls
from dolfinx_fosls.common.parallel import on_root

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")

BOX = [(x, y, z) for z in (0, 5) for x, y in [(0, 0), (2, 0), (2, 3), (0, 3)]]


def exodus(points, kind, nodes, storage="classic", **others):
    """A file of one block, which has the number 40, and further variables."""
    variables = {"coord": np.array(points, float).T, "connect1": np.int32(nodes), "eb_prop1": [40]}
    for name, values in others.items():
        is_text = isinstance(values[0], str)
        variables[name] = (
            np.array(values, "S33")[:, None].view("S1") if is_text else np.int32(values)
        )
    variables["eb_prop1"] = np.int32(variables["eb_prop1"])
    buffer = io.BytesIO()
    if storage == "hdf5":
        with h5py.File(buffer, "w") as file:
            file.update(variables)
            file["connect1"].attrs["elem_type"] = kind
        return buffer.getvalue()
    with netcdf_file(buffer, "w") as file:
        for name, values in variables.items():
            for size in set(values.shape) - set(file.dimensions.values()):
                file.createDimension(f"n{size}", size)
            file.createVariable(name, values.dtype, [f"n{size}" for size in values.shape])[:] = (
                values
            )
        file.variables["connect1"].elem_type = kind
        file.flush()
        return buffer.getvalue()


@pytest.mark.parametrize("storage", ["classic", "hdf5"])
@pytest.mark.parametrize(
    ("kind", "corners", "edges", "sides"),
    [
        (
            "HEX20",
            "01234567",
            "01 12 23 30 04 15 26 37 45 56 67 74",
            "1265 2376 3487 1584 1432 5678",
        ),
        ("WEDGE", "013457", "01 12 20 03 14 25 34 45 53", "1254 2365 1463 132 456"),
        ("pyramid13", "01234", "01 12 23 30 04 14 24 34", "125 235 345 415 1432"),
        ("TETRA10", "0134", "01 12 20 03 13 23", "124 234 143 132"),
    ],
)
def test_exodus_solids_and_their_sides(read, storage, kind, corners, edges, sides):
    points, sets = second_order([BOX[int(i)] for i in corners], edges), {}
    numbers = range(1, len(sides.split()) + 1)
    for i, nodes in zip(numbers, sides.split(), strict=True):
        sets |= {f"elem_ss{i}": [1], f"side_ss{i}": [i], f"node_ns{i}": list(map(int, nodes))}
    sets |= {"ss_prop1": [10 + i for i in numbers], "ns_prop1": [20 + i for i in numbers]}
    data = exodus(points, kind, [range(1, len(points) + 1)], storage, eb_names=["body"], **sets)
    domain = read(data, "a.e", curved=True)
    assert domain.cell_names == {"body": 40} and not domain.has_gap
    assert sum(side(domain, 10 + i)[0] for i in numbers) == approx(side(domain)[0])
    for i in numbers:
        assert np.array_equal(domain.facets(10 + i), domain.facets(20 + i))


@pytest.mark.parametrize(
    ("kind", "width", "nodes", "sides"),
    [
        ("QUAD4", 2, [[1, 2, 3, 4]], [(1, 2), (1, 3)]),
        ("SHELL4", 3, [[1, 2, 3, 4]], [(1, 4), (1, 5)]),
        ("TRI3", 3, [[1, 2, 3], [1, 3, 4]], [(1, 4), (2, 4)]),
        ("TRI3", 3, [[1, 2, 3], [1, 3, 4]], [(1, 2), (2, 2)]),
    ],
)
def test_exodus_edges_of_plane_cells_and_of_shells(read, kind, width, nodes, sides):
    elements, numbers = zip(*sides, strict=True)
    sets = {"elem_ss1": elements, "side_ss1": numbers, "ss_names": ["far side"]}
    domain = read(exodus(np.array(BOX)[:4, :width], kind, nodes, **sets), "a.exo")
    assert side(domain, "far side") == approx((5, 8 / 5))


def test_a_truncated_exodus_file(read):
    with pytest.raises(fosls.MeshError, match="truncated"):
        read(exodus(BOX, "HEX", [range(1, 9)])[:-20], "a.g")


def test_med_families_overlap_in_groups(folder):
    points, cells = np.array(BOX, float)[:4, :2], [("triangle", [[0, 1, 2], [0, 2, 3]])]
    tags = {"cell_tags": [np.array([-1, -2])]}, {"point_tags": np.array([1, 0, 0, 1])}
    mesh = meshio.Mesh(points, cells, cell_data=tags[0], point_data=tags[1])
    mesh.cell_tags, mesh.point_tags = {-1: ["both", "low"], -2: ["both"]}, {1: ["left"]}
    on_root(MPI.COMM_WORLD, lambda: mesh.write(folder / "a.med"))
    domain = fosls.read_mesh(folder / "a.med")
    assert (region(domain, "both"), region(domain, "low")) == (approx((6, 1)), approx((3, 4 / 3)))
    assert side(domain, "left") == approx((3, 0))


NASTRAN = """SOL 101
CEND
BEGIN BULK
$HMNAME PROP                   7"skin" 4
GRID           1              0.      0.      0.
grid\t2\t\t.2+1\t0.\t0.
GRID*                  3               0          20.0-1          3.0D+0+G3
*G3                   0.
GRID,4,9,3.,90.,0. $ in a cylindrical system that builds on another
GRID,5,10,4.,90.,0.
CORD2R,8,,0.,0.,0.,0.,0.,1.,+A
+A,0.,1.,0.
CORD2C         9       8      0.      0.      0.      0.      0.      1.
              0.     -1.      0.
CORD2S,10,,0.,0.,0.,0.,0.,1.
,1.,0.,0.
CQUAD4         1       7       1       2       3       4     30.     .01
                              .1      .1      .1      .1
CTRIA3*                2               6               2               5
*                      3
CBAR,3,5,1,4,0.,0.,1.
ENDDATA
GRID,1,,9.,9.,9.
"""


def test_nastran_fields_and_coordinate_systems(read):
    domain = read(NASTRAN, "a.bdf")
    assert (region(domain, "skin"), region(domain, 6)) == (approx((6, 1)), approx((3, 8 / 3)))
    assert side(domain, 5) == approx((3, 0))


def test_nastran_includes_and_omitted_middle_nodes(read, folder):
    points = second_order(BOX, "01")
    grids = "".join(f"GRID,{i},,{x},{y},{z}\n" for i, (x, y, z) in enumerate(points, 1))
    on_root(MPI.COMM_WORLD, lambda: (folder / "grids.blk").write_text(grids))
    with pytest.warns(fosls.FoslsWarning, match="straightened"):
        domain = read("INCLUDE 'grids.blk'\nCHEXA,1,2,1,2,3,4,5,6\n,7,8,9\n", "a.nas")
    assert region(domain, 2) == approx((30, 1))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("GRID,4,9", "GRID,4,11", "system 11 is used but not defined"),
        ("CORD2R,8,,", "CORD2R,8,9,", "defined by itself"),
        ("GRID,5", "GRID,4", "node 4 is defined twice"),
    ],
)
def test_nastran_refusals(read, old, new, cause):
    with pytest.raises(fosls.MeshError, match=cause):
        read(NASTRAN.replace(old, new), "a.bdf")
