"""Abaqus and CalculiX input files."""

import numpy as np
import pytest
from mesh_files import FILES, edge, region, side, vertices
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.reading import abaqus

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")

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
    assert read("*incl, inp=.\\INNER.inp\n", "a.inp").num_cells == 2
    with pytest.raises(fosls.FileError, match=r"absent\.inp, which is missing"):
        read("*INCLUDE, INPUT=absent.inp\n", "a.inp")
    with pytest.warns(fosls.FoslsWarning, match=r"steel\.inp, which is missing"):
        read(ABAQUS + "*INCLUDE, INPUT=steel.inp\n", "a.inp")
    with pytest.raises(fosls.MeshError, match="loop"):
        read("*INCLUDE, INPUT=a.inp\n", "a.inp")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("DC3D4", "C3D8R", "does not have 8 nodes"),
        ("DC3D4", "C3D4\n9, 10, 20, 30, 40", "element P-1.9 is defined twice"),
        ("part=P", "part=Q", "part that is not defined"),
        ("_hidden, S4", "_hidden, S5", "no face S5"),
        ("*End Part", "*NMAP\n*End Part", "NMAP is not supported"),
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


# The rectangle (0, 3) x (0, 1): a square, and to its right two triangles.
PLATE = """*NODE
1,
2, 1.
3, 30.-1, ,
4, 3., 1.
5, 1., 1., 0.
6, , 1.
*ELEMENT, TYPE=CPS4R, ELSET=square
1, 1, 2, 5, 6
*ELEMENT, TYPE=CPS3, ELSET=rest
4, 2, 3, 4,
8, 2, 4, 5,
"""
PART = f"*Part, name=P\n{PLATE}*End Part\n"


def test_blank_fields_and_abbreviations(read):
    text = PLATE.replace("*ELEMENT, TYPE", "* el em , ty ").replace("ELSET", "els")
    domain = read(text + "*ELS, ELS=some, GEN\n2, 9000000000000\n*NODE PRINT\nU\n", "a.inp")
    assert region(domain, "square") == approx((1, 0.5))
    assert region(domain, "rest") == region(domain, "some") == approx((2, 2))


@pytest.mark.parametrize(
    ("cards", "kind", "expected"),
    [
        ("\n1, S4\n4, s1", "CPS", (3, 4 / 3)),
        ("\n1, S6\n4, S3", "S", (3, 4 / 3)),
        ("\n1, E4\n4, E1", "S", (3, 4 / 3)),
        ("\nrest", "CPS", (5, 11 / 5)),
        ("\nrest, EDGE", "S", (5, 11 / 5)),
        ("\nsquare, INTERIOR", "CPS", (1, 1)),
        ("\n,", "CPS", (8, 3 / 2)),
        (", TYPE=NODE\n1, 5.\n6, 2.", "CPS", (1, 0)),
        (", COMBINE=UNION\na, b", "CPS", (4, 1 / 2)),
        (", COMBINE=INTERSECTION\na, b", "CPS", (1, 1 / 2)),
        (", COMBINE=DIFFERENCE\nb, a", "CPS", (1, 1)),
        (", CROP\na\n-1, -1, -1, 0.5, 0.5, 1", "CPS", (2, 1 / 4)),
    ],
)
def test_every_form_of_surface(read, cards, kind, expected):
    others = "*SURFACE, NAME=a\nsquare\n*SURFACE, NAME=b\n1, E1\n1, E2\n"
    others += "*SURFACE, NAME=rigid, TYPE=SEGMENTS\nSTART, 0., 0.\n"
    text = PLATE.replace("CPS", kind) + others + f"*SURFACE, NAME=s{cards}\n"
    assert side(read(text, "a.inp"), "s") == approx(expected)


def test_the_side_of_a_plane_shell_is_a_region(read):
    domain = read(PLATE.replace("CPS", "S") + "*SURFACE, NAME=s\nrest, SPOS\n", "a.inp")
    assert region(domain, "s") == approx((2, 2))


@pytest.mark.parametrize(
    ("nodes", "faces"),
    [
        ("1 2 3 4 5 6 7 8", "1234 5876 1562 2673 3784 4851"),
        ("1 2 4 5 6 8", "124 568 1265 2486 4158"),
        ("1 2 3 4 5", "1234 152 253 354 451"),
        ("1 2 4 5", "124 152 254 451"),
    ],
)
def test_the_faces_of_solids(read, nodes, faces):
    box = [(x, y, z) for z in (0, 5) for x, y in [(0, 0), (2, 0), (2, 3), (0, 3)]]
    text = "*NODE\n" + "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(box, 1))
    text += f"*ELEMENT, TYPE=C3D{len(nodes.split())}\n1, {nodes.replace(' ', ',')}\n"
    for i, face in enumerate(faces.split(), 1):
        text += f"*SURFACE, NAME=s{i}\n1, S{i}\n*NSET, NSET=n{i}\n{','.join(face)}\n"
    domain = read(text + "*NSET, NSET=rim\n1, 2\n", "a.inp")
    for i in range(1, len(faces.split()) + 1):
        assert np.array_equal(domain.facets(f"s{i}"), domain.facets(f"n{i}"))
    assert edge(domain, "rim") == approx((2, 1))


@pytest.mark.parallel
def test_moved_instances_and_scoped_names(read):
    text = (
        PART
        + """*Assembly, name=Model
    *Instance, name=A, part=P
    *End Instance
    *Instance, name="B 1", part=p
    10., 0., 0.
    9., 0., 0., 9., 0., 1., 90.
    *End Instance
    *Elset, elset=square
    A.4, Model."B 1".8
    *Nset, nset=ends
    a.1, A.6
    *Nset, nset=ends, instance="B 1"
    3, 4
    *Surface, name=wall
    "B 1".square, S1
    *End Assembly"""
    )
    domain = read(text, "a.inp")
    assert set(domain.cell_names) == {
        "square",
        "A.square",
        "B 1.square",
        "rest",
        "A.rest",
        "B 1.rest",
    }
    assert domain.bounding_box.tolist() == [[0, 0], [9, 4]]
    assert region(domain, "B 1.square") == approx((1, 8.5))
    assert (region(domain, "rest")[0], region(domain, "square")[0]) == approx((4, 2))
    assert (side(domain, "ends"), side(domain, "wall")) == (approx((2, 4.25)), approx((1, 9)))


def test_a_support_as_cae_writes_it(read):
    sets = "*Nset, nset=Fixed, instance=I\n1, 6\n*Elset, elset=Fixed, instance=I\n1,\n"
    domain = read(f"{PART}*Assembly\n*Instance, name=I, part=P\n*End Instance\n{sets}", "a.inp")
    assert set(domain.cell_names) == {"square", "rest"}
    assert side(domain, "Fixed") == approx((1, 0))


def test_points_and_connectors_beside_the_solid(read):
    others = "*ELEMENT, TYPE=MASS, ELSET=weight\n20, 4\n*ELEMENT, TYPE=SPRINGA\n21, 1, 4\n"
    domain = read(PLATE + others + "*ELSET, ELSET=all, GENERATE\n1, 21\n", "a.inp")
    assert region(domain, "all") == approx((3, 1.5)) and vertices(domain, "weight") == [[3, 1]]


@pytest.mark.parametrize(
    ("cards", "remark"),
    [
        ("*ELEMENT, TYPE=U1\n9, 1, 2, 5", "1 elements of the unknown type U1"),
        ("*ELEMENT, TYPE=COH2D4\n9, 2, 5, 5, 2", "without thickness"),
        ("*ELSET, ELSET=old\n1, 77", "'old' list nodes or elements that are not defined"),
        ("*NODE\n4, 3., 2.", "node 4 is defined twice"),
        ("*SURFACE, NAME=cut, TYPE=CUTTING SURFACE\n0, 0, 0, 1, 0, 0", "'cut' is cut out"),
    ],
)
def test_nothing_is_left_out_in_silence(read, cards, remark):
    with pytest.warns(fosls.FoslsWarning, match=remark):
        assert read(f"{PLATE}{cards}\n", "a.inp").num_cells == 4


def test_local_systems(read):
    nodes = "*SYSTEM\n5, 0, 0, 5, 1, 0\n*NODE, SYSTEM=C\n1, 0, 0\n2, 2, 0\n*SYSTEM\n*NODE\n3, 4\n"
    nodes += "*SYSTEM\n1, 1, 0\n*NODE, SYSTEM=S\n4, 2, 90, 0\n"
    domain = read(nodes + "*ELEMENT, TYPE=CPE4\n1, 1, 2, 4, 3\n*NSET, NSET=p\n2, 3\n", "a.inp")
    assert np.allclose(vertices(domain, "p"), [[4, 0], [5, 2]])
    assert np.allclose(domain.bounding_box, [[1, 0], [5, 3]])


def test_generated_nodes_and_elements(read):
    text = """*NODE
    1, 1, 0
    7, 0, 1
    31, 8, 0
    37, 0, 8
    *NGEN, LINE=C, NSET=inner
    1, 7, 1, , 0., 0.
    *NGEN, NSET=outer
    31, 37
    *NFILL, BIAS=0.5
    inner, outer, 3, 10
    *ELEMENT, TYPE=CAX4
    1, 1, 11, 12, 2
    *ELGEN, ELSET=all
    1, 6, 1, 1, 3, 10, 10
    *NSET, NSET=marks
    11, 31
    """
    domain = read(text, "a.inp")
    assert domain.split_cells == {"quadrilaterals": 18}
    assert region(domain, "all")[0] == approx(32 - 3 * np.sin(np.pi / 12))
    assert side(domain, "inner")[0] == approx(12 * np.sin(np.pi / 24))
    assert np.allclose(vertices(domain, "marks"), [[2, 0], [8, 0]])


def test_nodes_and_elements_keep_the_order_of_the_file(read):
    text = (
        "*NODE\n9, 1, 1\n2, 0, 1\n7, 0, 0\n4, 1, 0\n*ELEMENT, TYPE=CPE3\n8, 7, 4, 9\n3, 7, 9, 2\n"
    )
    domain = read(text + "*ELSET, ELSET=e\n3\n*NSET, NSET=n, ELSET=e\n", "a.inp")
    mesh = domain.mesh
    assert mesh.topology.original_cell_index[domain.cells("e")].tolist() == [1]
    points = abaqus.parse(text.encode(), FILES).points[:, :2]
    assert points.tolist() == [[1, 1], [0, 1], [0, 0], [1, 0]]
    assert side(domain, "n") == approx((2, 1 / 4))
