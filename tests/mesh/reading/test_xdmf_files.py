"""XDMF: tags, references, and facets in a second file."""

import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from mesh_files import region, side
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls.cli import main
from dolfinx_fosls.common.parallel import on_root

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")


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


def item(values, options=""):
    text, shape = (" ".join(map(str, part)) for part in (np.ravel(values), np.shape(values)))
    return f'<DataItem Dimensions="{shape}" {options}>{text}</DataItem>'


def topology(cells):
    kind = {2: "PolyLine", 3: "Triangle"}[len(cells[0])]
    return f'<Topology TopologyType="{kind}">{item(cells)}</Topology>'


def tags(name, values):
    return f'<Attribute Name="{name}" Center="Cell">{item(values)}</Attribute>'


def xdmf(*grids):
    listed = "".join(f'<Grid Name="g{i}">{grid}</Grid>' for i, grid in enumerate(grids))
    return f"<Xdmf><Domain>{listed}</Domain></Xdmf>"


SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
GEOMETRY = f'<Geometry GeometryType="XY">{item(SQUARE, "Name='x'")}</Geometry>'
HALVES = topology([[0, 1, 2], [0, 2, 3]])
RIGHT, LEFT = topology([[1, 2]]), topology([[0, 3]])


def geometry_of(*items, layout="XY"):
    return f'<Geometry Type="{layout}">{"".join(items)}</Geometry>'


@pytest.mark.parametrize(
    "geometry",
    [
        "",
        GEOMETRY,
        '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>',
        '<Geometry Reference="/Xdmf/Domain/Grid[1]/Geometry[1]"/>',
        geometry_of('<DataItem Reference="XML"> //DataItem[@Name="x"] </DataItem>'),
        """<xi:include xpointer="xpointer(//Grid[@Name='g0']/*[self::Geometry])"/>""",
        '<xi:include xpointer="element(/1/1/1/2)"/>',
        '<xi:include href="other.xdmf" xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>',
        geometry_of(*map(item, SQUARE.T), layout="X_Y"),
        geometry_of(
            f'<DataItem ItemType="Function" Function="JOIN($0, $1)">{item(SQUARE[:, 0])}'
            f"{item(SQUARE[:, 1])}</DataItem>"
        ),
        geometry_of(
            f'<DataItem ItemType="HyperSlab">{item([[0, 0], [2, 1], [4, 2]])}'
            f"{item(SQUARE.repeat(2, axis=0))}</DataItem>"
        ),
    ],
)
def test_every_way_to_share_the_points(read, geometry):
    read(xdmf(HALVES + GEOMETRY), "other.xdmf")
    domain = read(xdmf(HALVES + GEOMETRY, RIGHT + geometry + tags("f", [7])), "a.xdmf")
    assert side(domain, 7) == approx((1, 1))


@pytest.mark.parametrize(
    ("geometry", "cause"),
    [
        ('<Geometry Reference="/Xdmf/Domain/Grid[2]/Geometry"/>', "does not exist"),
        ('<Geometry Reference="/Xdmf/Nothing"/>', "does not exist"),
        (geometry_of(item(SQUARE + 5)), "2 meshes"),
    ],
)
def test_points_that_are_not_shared(read, geometry, cause):
    with pytest.raises(fosls.MeshError, match=cause):
        read(xdmf(HALVES + GEOMETRY, RIGHT + geometry), "a.xdmf")


def test_several_sets_of_tags_are_not_mixed(read):
    cells = [HALVES + tags("stuff", [1, 2]), HALVES + tags("rank", [2, 1])]
    text = xdmf(HALVES + GEOMETRY, *cells, RIGHT + tags("a", [5]), LEFT + tags("b", [5]))
    with pytest.warns(fosls.FoslsWarning) as caught:
        domain = read(text, "a.xdmf")
    assert "['rank', 'stuff']" in str(caught[1].message) and "['a', 'b']" in str(caught[0].message)
    assert domain.cell_tags is None and domain.facet_tags is None
    domain = read(text, "a.xdmf", tag_array=["rank", "b"])
    assert (region(domain, 1), side(domain, 5)) == (approx((1 / 2, 1 / 3)), approx((1, 0)))


def test_sets_of_tags_that_cannot_be_confused_are_all_read(read):
    mesh = HALVES + GEOMETRY + tags("function", [0, 1])
    grids = [HALVES + tags("t", [3, 4]), RIGHT + tags("t", [5]), LEFT + tags("t", [6])]
    domain = read(xdmf(mesh, *grids), "a.xdmf")
    assert (domain.cell_numbers, domain.facet_numbers) == ([3, 4], [5, 6])


def test_a_spatial_collection_with_sets(read):
    sets = f'<Set Name="low" SetType="Cell">{item([0])}</Set>'
    sets += f'<Set Name="floor" SetType="Node">{item([0, 1])}</Set>'
    pieces = [HALVES + geometry_of(item(SQUARE + np.array([x, 0]))) + sets for x in (0, 1)]
    domain = read(xdmf("".join(f"<Grid>{piece}</Grid>" for piece in pieces)), "a.xdmf")
    assert side(domain)[0] == approx(6)
    assert (region(domain, "low"), side(domain, "floor")) == (approx((1, 7 / 6)), approx((2, 1)))


def test_a_time_series_on_one_mesh(folder):
    def write():
        mesh = fosls.rectangle(2, comm=MPI.COMM_SELF).mesh
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="material")
        with dolfinx.io.XDMFFile(mesh.comm, folder / "a.xdmf", "w") as file:
            file.write_mesh(mesh)
            for step in (1, 2):
                function.x.array[:] = step
                file.write_function(function, step)

    on_root(MPI.COMM_WORLD, write)
    assert fosls.read_mesh(folder / "a.xdmf").cell_numbers == [1]


def facet_file(folder, text):
    on_root(MPI.COMM_WORLD, lambda: (folder / "f.xdmf").write_text(text))
    return folder / "f.xdmf"


@pytest.mark.parallel
@pytest.mark.parametrize(
    "facets", [RIGHT + GEOMETRY, topology([[1, 0]]) + geometry_of(item([[1, 1 + 1e-8], [1, 0]]))]
)
def test_facets_in_a_second_file(read, folder, facets):
    path = facet_file(folder, xdmf(facets + tags("marks", [5])))
    text = xdmf(HALVES + GEOMETRY + tags("stuff", [1, 2]), LEFT + tags("old", [5]))
    domain = read(text, "a.xdmf", facets=path, tag_array="marks")
    assert side(domain, 5) == approx((1, 1)) and domain.cell_numbers == [1, 2]
    with pytest.raises(fosls.MeshError, match=r"only lines.*facets="):
        fosls.read_mesh(path)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("facets", "cause"),
    [
        (RIGHT + GEOMETRY, "no tagged facets"),
        (RIGHT + geometry_of(item(SQUARE * 2)) + tags("f", [5]), "no vertex of the mesh"),
    ],
)
def test_a_facet_file_that_does_not_fit(read, folder, facets, cause):
    with pytest.raises(fosls.MeshError, match=rf"f\.xdmf: .*{cause}"):
        read(xdmf(HALVES + GEOMETRY), "a.xdmf", facets=facet_file(folder, xdmf(facets)))


def test_the_command_takes_a_facet_file(read, folder, capsys):
    read(xdmf(HALVES + GEOMETRY), "a.xdmf")
    facets = facet_file(folder, xdmf(RIGHT + GEOMETRY + tags("f", [5])))
    assert main(["info", str(folder / "a.xdmf"), "--facets", str(facets)]) == 0
    assert re.search("facets 5 +1 edges, length 1", capsys.readouterr().out)
