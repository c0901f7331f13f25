"""XDMF, VTK, Medit, Abaqus and Netgen files."""

import gzip

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from mesh_files import FILES, region, side
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls.common.parallel import on_root

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")

POINTS = np.array([[9, 9, 9], [0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]], float)
CELLS = [("triangle", [[1, 3, 4]]), ("tetra", [[1, 2, 3, 4], [2, 4, 3, 5]])]
WRITERS = [
    ("a.vtu", {}),
    ("a.vtu", {"binary": False}),
    ("a.vtk", {"file_format": "vtk42"}),
    ("a.vtk", {"binary": False}),
    ("a.xdmf", {}),
    ("a.xdmf", {"data_format": "XML"}),
    ("a.mesh", {}),
    ("a.meshb", {}),
    ("a.vol", {}),
]


def written(path, cells=CELLS, arrays=None, points=POINTS, **options):
    arrays = {name: [np.array(v) for v in parts] for name, parts in (arrays or {}).items()}
    mesh = meshio.Mesh(points, cells, cell_data=arrays)
    on_root(MPI.COMM_WORLD, lambda: mesh.write(path, **options))
    return path


@pytest.mark.parametrize(("name", "options"), WRITERS)
def test_tags_as_meshio_writes_them(folder, name, options):
    domain = fosls.read_mesh(written(folder / name, arrays={"ids": [[4], [4, 0]]}, **options))
    assert region(domain, 4) == approx((1 / 6, 1 / 4))
    assert region(domain, 0) == approx((1 / 3, 1 / 2))
    assert side(domain, 4) == approx((1 / 2, 0))


@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf"])
def test_an_ambiguous_tag_array_is_not_guessed(folder, name):
    path = written(folder / name, arrays={"one": [[1], [1, 2]], "two": [[1], [6, 7]]})
    with pytest.warns(fosls.FoslsWarning, match="'one', 'two'"):
        assert fosls.read_mesh(path).cell_tags is None
    assert fosls.read_mesh(path, tag_array="two").cell_numbers == [6, 7]
    with pytest.raises(fosls.MeshError, match="no integer cell array 'three'"):
        fosls.read_mesh(path, tag_array="three")


@pytest.mark.parallel
def test_xdmf_with_tags_as_dolfinx_writes_it(folder):
    source = fosls.rectangle(3, upper=(2, 1))
    cells = source.cells(lambda x: x[0] < 2 / 3)
    with dolfinx.io.XDMFFile(source.comm, folder / "a.xdmf", "w") as file:
        file.write_mesh(source.mesh)
        file.write_meshtags(source.facet_tags, source.mesh.geometry)
        file.write_meshtags(dolfinx.mesh.meshtags(source.mesh, 2, cells, 3), source.mesh.geometry)
    domain = fosls.read_mesh(folder / "a.xdmf")
    assert region(domain, 3) == approx((2 / 3, 1 / 3))
    assert side(domain, 2) == approx((1, 2))
    on_root(source.comm, (folder / "a.h5").unlink)
    with pytest.raises(fosls.FileError, match=r"a\.h5, which is missing"):
        fosls.read_mesh(folder / "a.xdmf")


def test_vtu_as_dolfinx_writes_it(folder):
    def write():
        with dolfinx.io.VTKFile(MPI.COMM_SELF, folder / "a.pvd", "w") as file:
            file.write_mesh(fosls.box(1, comm=MPI.COMM_SELF).mesh)

    on_root(MPI.COMM_WORLD, write)
    assert region(fosls.read_mesh(next(folder.glob("*.vtu")))) == approx((1, 0.5))


@pytest.mark.parametrize(
    ("name", "first_half", "left"),
    [
        ("strip.vtk", 1, 1),
        ("strip_binary.vtk", 1, 1),
        ("strip.mesh", 1, 4),
        ("strip.inp", "côté_a", "left"),
        ("strip.vol", "a", "left"),
        ("cube.vol", "steel", "left"),
    ],
)
def test_files_that_gmsh_and_netgen_wrote(read, name, first_half, left):
    data = (FILES / name).read_bytes()
    for domain in read(data, name), read(gzip.compress(data), f"{name}.gz"):
        assert region(domain, first_half) == approx((1, 0.5))
        assert side(domain, left) == approx((1, 0))


def test_a_netgen_name_on_several_numbers_selects_them_all():
    assert side(fosls.read_mesh(FILES / "cube.vol"), "default") == approx((5, 0.6))


def test_medit_with_other_keywords_and_full_precision(read):
    text = """MeshVersionFormatted 1 # Triangles in a comment
    Dimension
    2 Vertices 3  0 0 0  0.1234567890123D+01 0 0  0 1 0
    RequiredEdges 1 1  Quadrilaterals 0  Edges 1  1 2 5  Triangles 1  1 2 3 0
    """
    domain = read(text, "a.mesh")
    assert side(domain, 5)[0] == approx(1.234567890123, rel=1e-14)
    assert domain.cell_tags is None


ABAQUS = """*Heading
** a comment
*Part, name=P
*Node
10, 0., 0., 0.
20, 1., 0., 0.
** a comment between data lines
30, 0., 1., 0.
*NODE, NSET=far
40, 0., 0., 1.
50, 1., 1., 1.
*Element, type=DC3D4
7, 10, 20,
30, 40
*Element, type=c3d4h,
 elset="Steel, hard"
9, 20, 40, 30, 50
*Elset, elset=Both, generate
7, 9, 2
*End Part
*Assembly, name=A
*Instance, name=P-1, part=P
*End Instance
*Node
10, 5., 5., 5.
*Nset, nset=Base, instance=P-1
10, 20,
30
*Elset, elset=_hidden, internal, instance=P-1
7,
*Elset, elset=again, instance=P-1
_HIDDEN, "steel, hard"
*Surface, type=ELEMENT, name=Wall
_hidden, S4
*End Assembly
"""


@pytest.mark.parallel
def test_abaqus_sets_and_surfaces(read):
    domain = read(ABAQUS, "a.inp")
    assert set(domain.cell_names) == {"Steel, hard", "Both", "again"}
    assert set(domain.facet_names) == {"Wall", "Base"}
    assert region(domain, "Steel, hard") == approx((1 / 3, 1 / 2))
    assert region(domain, "Both")[0] == region(domain, "again")[0] == approx(1 / 2)
    assert side(domain, "Wall") == approx((1 / 2, 0))
    assert side(domain, "Base") == approx((1 / 2, 1 / 3))


def test_abaqus_includes(read):
    read(ABAQUS, "inner.inp")
    assert read("*INCLUDE, INPUT=inner.inp\n", "a.inp").num_cells == 2
    with pytest.raises(fosls.MeshError, match="loop"):
        read("*INCLUDE, INPUT=a.inp\n", "a.inp")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("DC3D4", "C3D8R", "does not have 8 nodes"),
        ("_HIDDEN", "unknown", "'unknown' is used but not defined"),
    ],
)
def test_abaqus_refusals(read, old, new, cause):
    with pytest.raises(fosls.MeshError, match=cause):
        read(ABAQUS.replace(old, new), "a.inp")


def test_abaqus_second_order():
    with pytest.warns(fosls.FoslsWarning, match="straightened"):
        domain = fosls.read_mesh(FILES / "strip_order2.inp")
    assert side(domain, "inner") == approx((1, 1))
