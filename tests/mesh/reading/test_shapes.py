"""Every shape and order in every format. Wrong middle nodes would bend the straight sides."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from mesh_files import FILES, edge, region, second_order, side, vertices
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls.common.parallel import on_root

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")


@pytest.mark.parametrize("path", sorted((FILES / "mixed").iterdir()), ids=lambda path: path.name)
def test_all_solids_with_groups_of_every_dimension(path):
    if "order3" in path.name:
        with pytest.warns(fosls.FoslsWarning, match="straightened"):
            domain = fosls.read_mesh(path)
    else:
        domain = fosls.read_mesh(path, curved="order2" in path.name)
    labels = ["iron", "air", "left", "floor", "rim", "pin"]
    iron, air, left, floor, rim, pin = labels if domain.cell_names else [11, 12, 21, 22, 31, 41]
    assert domain.split_cells == {"hexahedra": 4, "prisms": 6, "pyramids": 4}
    assert (region(domain, iron), region(domain, air)) == (approx((2, 0.5)), approx((2, 2)))
    assert (side(domain, left), side(domain, floor)) == (approx((2, 0)), approx((3, 1.5)))
    assert side(domain)[0] == approx(18)
    assert edge(domain, rim) == approx((3, 1.5))
    assert ".bdf" in path.name or vertices(domain, pin) == [[0, 0, 0]]
    assert not domain.has_gap


@pytest.mark.parametrize("name", ["tetrahedra", "hexahedron", "quadrilaterals"])
def test_second_order_as_netgen_writes_it(name):
    domain = fosls.read_mesh(FILES / "written" / f"{name}.vol.gz", curved=True)
    assert side(domain, "left")[0] == approx(1)
    assert not domain.has_gap
    if name == "tetrahedra":
        assert edge(domain, "rim") == approx((1, 0))
        assert vertices(domain, "pin") == [[0, 0, 1]]


# A hexahedron with a prism on its right, a pyramid on top, and a tetrahedron on that.
POINTS = np.array(
    [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    + [(2, 0, 0), (2, 0, 1), (0, 0, 2), (-1, 0, 1)],
    float,
)
CELLS = {
    "quad": [0, 3, 7, 4],
    "hexahedron": [0, 1, 2, 3, 4, 5, 6, 7],
    "wedge": [1, 8, 2, 5, 9, 6],
    "pyramid": [4, 5, 6, 7, 10],
    "tetra": [4, 7, 10, 11],
}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *[(f"a.{suffix}", {}) for suffix in ("vtu", "vtk", "xdmf", "mesh", "meshb", "vol", "med")],
        ("a.vtk", {"file_format": "vtk42"}),
        ("a.xdmf", {"data_format": "Binary"}),
    ],
)
def test_mixed_solids_as_meshio_writes_them(folder, name, options):
    cells = [(kind, [nodes]) for kind, nodes in CELLS.items()]
    tags = {"cell_tags": [np.array([tag]) for tag in range(1, 6)]}
    mesh = meshio.Mesh(POINTS, cells, cell_data=tags)
    on_root(MPI.COMM_WORLD, lambda: mesh.write(folder / name, **options))
    domain = fosls.read_mesh(folder / name)
    assert [region(domain, tag)[0] for tag in range(2, 6)] == approx([1, 1 / 2, 1 / 3, 1 / 6])
    assert side(domain, 1) == approx((1, 0))


def test_the_order_of_a_medit_file_is_found_from_its_nodes(read):
    points = second_order([(0, 0, 0), (2, 0, 0), (0, 1, 0), (0, 0, 3)], "23 01 13 02 12 03")
    listed = " ".join(f"{x} {y} {z} 0" for x, y, z in points)
    text = f"MeshVersionFormatted 2 Dimension 3 Vertices 10 {listed} TetrahedraP2 1 "
    domain = read(text + "1 2 3 4 5 6 7 8 9 10 1 End", "a.mesh", curved=True)
    assert region(domain)[0] == approx(1) and not domain.has_gap
