"""Tags in every format, and Medit and Netgen files."""

import gzip

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from mesh_files import FILES, region, side, vertices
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


def test_medit_corners_with_a_reference_are_points(read):
    text = "MeshVersionFormatted 2 Dimension 2 Vertices 3 0 0 4 1 0 4 0 1 0 "
    domain = read(text + "Triangles 1 1 2 3 1 Corners 2 2 3", "a.mesh")
    assert vertices(domain, 4) == [[1, 0]]


NETGEN = """mesh3d dimension 2 {descriptors}
a heading of words
surfaceelements 2
{first} 4 1 2 3 4   {second}
3 2 5 3
points 5 0 0 0  1 0 0  1 1 0  0 1 0  2 0 0
materials 2
1 points
2 thin air
edgesegments 1 7 0 4 1
endmesh"""


@pytest.mark.parametrize(
    ("descriptors", "first", "second"),
    [
        ("", "3 1 0 0", "2 2 0 0"),
        ("", "1 1 1 0", "1 1 2 0"),
        ("facedescriptors 2 5 0 0 -1 1 4 0 0 -1 1", "6 1 0 0", "5 1 0 0"),
    ],
    ids=["by condition", "by domain", "by descriptor"],
)
def test_netgen_regions_in_free_form(read, descriptors, first, second):
    domain = read(NETGEN.format(descriptors=descriptors, first=first, second=second), "a.vol")
    assert region(domain, "points") == approx((1, 1 / 2))
    assert region(domain, "thin air") == approx((1 / 2, 4 / 3))
    assert side(domain, 7) == approx((1, 0))
