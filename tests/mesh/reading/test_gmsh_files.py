"""Gmsh files: groups, numbering and geometry, in every flavour of the format."""

from functools import partial

import numpy as np
import pytest
from mesh_files import FILES, HALVES, SQUARE, msh, region, side
from pytest import approx

import dolfinx_fosls as fosls

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")


# Only rank 0 parses, so one flavour is enough on several ranks.
FLAVOURS = [(version, order) for version in ("2.2", "4.1") for order in (None, "<", ">")]


@pytest.fixture(
    params=[pytest.param(FLAVOURS[0], marks=pytest.mark.parallel), *FLAVOURS[1:]], ids=str
)
def write(request):
    return partial(msh, version=request.param[0], order=request.param[1])


def check_groups(domain):
    assert domain.cell_names == {"côté a": 1, "all": 2}
    assert domain.facet_names == {"left": 1, "inner": 8}
    assert domain.facet_numbers == [1, 7, 8]
    assert region(domain, "côté a") == approx((1, 0.5))
    assert region(domain, "all") == region(domain) == approx((2, 1))
    assert side(domain, "left") == side(domain, 1) == approx((1, 0))
    assert side(domain, 7) == approx((2, 1))
    assert side(domain, "inner") == approx((1, 1))


@pytest.mark.parametrize(
    "name",
    [
        "strip_22",
        "flavours/strip_22_binary",
        "strip_41",
        "flavours/strip_41_save_all",
        "flavours/strip_41_binary_save_all",
        "flavours/strip_41_partitioned",
        "bar_41_binary",
    ],
)
@pytest.mark.parallel
def test_overlapping_groups_as_gmsh_writes_them(name):
    domain = fosls.read_mesh(FILES / f"{name}.msh")
    assert (domain.dim, domain.num_cells) == ((3, 48) if "bar" in name else (2, 8))
    check_groups(domain)


@pytest.mark.parallel
def test_second_order_cells_are_straightened_with_a_warning():
    with pytest.warns(fosls.FoslsWarning, match="straightened"):
        domain = fosls.read_mesh(FILES / "strip_41_order2.msh")
    check_groups(domain)
    assert domain.mesh.geometry.index_map().size_global == 8


def test_groups_lost_by_save_all_in_format_2_are_reported():
    with pytest.warns(fosls.FoslsWarning, match="SaveAll"):
        assert fosls.read_mesh(FILES / "flavours/strip_22_save_all.msh").cell_tags is None


def test_no_groups(read, write):
    domain = read(write(elements=[(2, 0, (1, 2, 3)), (2, 0, (1, 3, 4)), (1, 0, (1, 2))]))
    assert domain.cell_tags is None and domain.facet_tags is None
    assert region(domain) == approx((1, 0.5))


def test_partly_grouped_cells(read, write):
    domain = read(write(elements=[(2, 0, (1, 2, 3)), (2, 5, (1, 3, 4))]))
    assert domain.num_cells == 2 and domain.cell_numbers == [5]
    assert region(domain, 5) == approx((1 / 2, 1 / 3))


def test_one_name_and_number_in_two_dimensions(read, write):
    elements = [*HALVES, (1, 1, (2, 3)), (15, 1, (1,))]
    domain = read(write(elements=elements, names=[(2, 1, "a $b"), (1, 1, "a $b"), (0, 1, "p")]))
    assert region(domain, "a $b") == approx((1 / 2, 2 / 3))
    assert side(domain, "a $b") == approx((1, 1))


def test_unused_nodes_gaps_orientation_and_constant_z(read, write):
    nodes = {2_000_000_000: (1, 1, 7), 5: (0, 0, 7), 6: (np.nan, 9, 9), 70: (1, 0, 7), 9: (0, 1, 7)}
    domain = read(write(nodes, [(2, 1, (5, 70, 2_000_000_000)), (2, 2, (5, 9, 2_000_000_000))]))
    assert domain.dim == 2 and domain.mesh.geometry.index_map().size_global == 4
    assert region(domain, 1) == approx((1 / 2, 2 / 3))
    assert region(domain, 2) == approx((1 / 2, 1 / 3))


def test_hole(read):
    inner = {label + 4: (1 + x, 1 + y, 0) for label, (x, y, _) in SQUARE.items()}
    outer = {label: (3 * x, 3 * y, 0) for label, (x, y, _) in SQUARE.items()}
    pairs = [(1, 2), (2, 3), (3, 4), (4, 1)]
    cells = [(2, 1, c) for a, b in pairs for c in [(a, b, b + 4), (a, b + 4, a + 4)]]
    domain = read(msh(outer | inner, cells))
    assert (region(domain)[0], side(domain)[0]) == approx((8, 16))


@pytest.mark.parallel
def test_each_part_needs_its_own_essential_condition(read):
    nodes = SQUARE | {label + 4: (x + 2, y, z) for label, (x, y, z) in SQUARE.items()}
    elements = [*HALVES, (2, 3, (5, 6, 7)), (2, 3, (5, 7, 8)), (1, 1, (1, 4)), (1, 2, (5, 8))]
    domain = read(msh(nodes, elements))
    with pytest.warns(fosls.FoslsWarning, match="several parts"):
        fosls.solve(fosls.Poisson(f=0.0, bcs=[fosls.Dirichlet(1.0, on=1)]), domain)
    bcs = [fosls.Dirichlet(1.0, on=1), fosls.Dirichlet(5.0, on=2)]
    u = fosls.solve(fosls.Poisson(f=0.0, bcs=bcs), domain)["u"]
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert u.x.array == approx(np.where(x < 1.5, 1, 5))


@pytest.mark.parametrize("gap", [0, 1e-13])
def test_unmerged_nodes_are_reported(read, gap):
    nodes = SQUARE | {5: (0, gap, 0), 6: (1, 1, 0)}
    with pytest.warns(fosls.FoslsWarning, match=r"duplicate nodes \(4 "):
        read(msh(nodes, [(2, 1, (1, 2, 3)), (2, 1, (5, 6, 4))]))


@pytest.mark.parallel
def test_facets_of_no_cell_are_reported(read):
    with pytest.warns(fosls.FoslsWarning, match="1 of its lines are no cell's side"):
        domain = read(msh(elements=[*HALVES, (1, 1, (2, 4)), (1, 1, (2, 3))]))
    assert side(domain, 1) == approx((1, 1))


@pytest.mark.parametrize(
    ("nodes", "elements", "cause"),
    [
        (SQUARE | {3: (1, 1, 1e-3)}, HALVES, "surface in 3D"),
        (SQUARE | {3: (0.5, 0, 0)}, HALVES, "degenerate"),
        (SQUARE, [(2, 1, (1, 2, 3)), (2, 1, (1, 4, 4))], "degenerate"),
        (SQUARE | {3: (1, np.nan, 0)}, HALVES, "NaN"),
        (SQUARE | {3: (1, 1, np.nan)}, HALVES, "NaN"),
        (SQUARE, [(2, 1, (1, 2, 9))], "node 9 is used but not defined"),
        (SQUARE, [(1, 1, (1, 2))], "no triangles or tetrahedra"),
        (SQUARE | {5: (2, 0, 0)}, [*HALVES, (2, 1, (1, 3, 5))], "overlap"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, write, nodes, elements, cause):
    with pytest.raises(fosls.MeshError, match=f"mesh.msh: .*{cause}"):
        read(write(nodes, elements))


@pytest.mark.parametrize("order", ["<", ">"])
def test_binary_version_4_0(read, order):
    def put(code, *values):
        return np.array(values, order + code).tobytes()

    surface = put("i4", 9) + put("f8", *[0] * 6) + put("u8", 1) + put("i4", 5) + put("u8", 0)
    nodes = b"".join(put("i4", label) + put("f8", *x) for label, x in SQUARE.items())
    sections = {
        b"MeshFormat": b"4 1 8\n" + put("i4", 1),
        b"Entities": put("u8", 0, 0, 1, 0) + surface,
        b"Nodes": put("u8", 1, 4) + put("i4", 9, 2, 0) + put("u8", 4) + nodes,
        b"Elements": put("u8", 1, 1) + put("i4", 9, 2, 3) + put("u8", 1) + put("i4", 1, *SQUARE),
    }
    domain = read(b"".join(b"$%s\n%s\n$End%s\n" % (k, v, k) for k, v in sections.items()))
    assert region(domain, 5) == approx((1, 0.5))


def test_names_without_a_dimension_in_version_2_0(read):
    data = msh(names=[(2, 2, "upper half")]).replace(b"2.2 0", b"2 0").replace(b'2 2 "', b'2 "')
    assert region(read(data), "upper half") == approx((1 / 2, 1 / 3))
